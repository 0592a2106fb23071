cmake_minimum_required(VERSION 3.16)
project(plugin-host C CXX)
find_package(Brood REQUIRED)

add_executable(plugin-host host.cpp)
target_compile_features(plugin-host PRIVATE cxx_std_17)
target_link_libraries(plugin-host Brood::client)

foreach(name invert blur crash hang snoop stall)
  add_library(filter-${name} MODULE plugins/${name}.c)
  target_link_libraries(filter-${name} Brood::plugin)
  set_target_properties(filter-${name} PROPERTIES
                        PREFIX "" OUTPUT_NAME ${name} LIBRARY_OUTPUT_DIRECTORY plugins)
endforeach()

# A file of the host's that every user may read, for snoop to aim at.
file(WRITE ${PROJECT_BINARY_DIR}/secret "swordfish\n")
target_compile_definitions(filter-snoop PRIVATE SECRET="${PROJECT_BINARY_DIR}/secret")
