# The zygote library: static for Brood's own kinds, shared for everyone else. The shared one brings
# its C++ runtime along, hidden, so that it can live in any process.
brood_library(brood_zygote brood_sandbox)
target_include_directories(brood_zygote PUBLIC include)
brood_apart(api.cpp) # has a constructor, which attaches to the daemon

add_library(brood-zygote SHARED $<TARGET_OBJECTS:brood_zygote>)
target_link_libraries(brood-zygote PRIVATE brood_sandbox)
target_link_options(brood-zygote PRIVATE -static-libstdc++ -static-libgcc LINKER:-z,nodelete
                    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
set_target_properties(brood-zygote PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${BROOD_LIB_DIR} SOVERSION 1)
file(GLOB headers include/brood/*.h)
file(MAKE_DIRECTORY ${CMAKE_BINARY_DIR}/include/brood)
foreach(header ${headers})
  configure_file(${header} ${CMAKE_BINARY_DIR}/include/brood/ COPYONLY)
endforeach()

add_subdirectory(exec)
add_subdirectory(native)
add_subdirectory(python)
