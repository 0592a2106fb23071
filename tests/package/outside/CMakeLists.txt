# Someone else's project, which knows Brood only as an installed package.
cmake_minimum_required(VERSION 3.16)
project(outside C CXX)
set(CMAKE_CXX_STANDARD 17)
add_compile_options(-Wall -Wextra -Wpedantic -Werror)
find_package(Brood 0.1 REQUIRED)

add_executable(caller caller.cpp)
target_link_libraries(caller Brood::client)
add_executable(greeter greeter.c)
target_link_libraries(greeter Brood::zygote)
