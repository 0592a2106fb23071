# libbrood brings its C++ runtime along, hidden, so that it needs only the C library.
add_library(brood-client SHARED api.cpp messages.cpp session.cpp)
brood_offers(brood-client)
target_include_directories(brood-client PUBLIC include)
target_link_libraries(brood-client PRIVATE brood_protocol)
target_link_options(brood-client PRIVATE -static-libstdc++ -static-libgcc
                    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
set_target_properties(brood-client PROPERTIES OUTPUT_NAME brood SOVERSION 1
                      LIBRARY_OUTPUT_DIRECTORY ${BROOD_LIB_DIR})
foreach(header brood.h brood_cpp.h)
  configure_file(include/brood/${header} ${CMAKE_BINARY_DIR}/include/brood/ COPYONLY)
endforeach()
