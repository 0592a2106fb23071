# The zygote library: static for Brood's own kinds, shared for everyone else. The shared one brings
# its C++ runtime along, hidden, so that it can live in any process.
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "main\\.cpp$")
add_library(brood_zygote OBJECT ${sources})
target_include_directories(brood_zygote PUBLIC include)
target_link_libraries(brood_zygote PUBLIC brood_sandbox)

add_library(brood-zygote SHARED)
target_link_libraries(brood-zygote PRIVATE brood_zygote)
target_link_options(brood-zygote PRIVATE -static-libstdc++ -static-libgcc LINKER:-z,nodelete
                    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
set_target_properties(brood-zygote PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${BROOD_LIB_DIR} SOVERSION 1)
file(GLOB headers include/brood/*.h)
file(MAKE_DIRECTORY ${CMAKE_BINARY_DIR}/include/brood)
foreach(header ${headers})
  configure_file(${header} ${CMAKE_BINARY_DIR}/include/brood/ COPYONLY)
endforeach()

brood_program(brood-launcher ${BROOD_HELPER_DIR} STATIC
              SOURCES launcher_main.cpp home.cpp LIBRARIES brood_sandbox)
brood_program(brood-guardian ${BROOD_HELPER_DIR} STATIC
              SOURCES guardian_main.cpp LIBRARIES brood_zygote)
