# find_package(Brood) gives the targets Brood::client, Brood::zygote and Brood::plugin.
if(TARGET Brood::client)
  return()
endif()
# The real path, since /lib is a link to /usr/lib and /include is not.
get_filename_component(_brood_prefix "${CMAKE_CURRENT_LIST_DIR}" REALPATH)
get_filename_component(_brood_prefix "${_brood_prefix}/../../.." ABSOLUTE)

add_library(Brood::plugin INTERFACE IMPORTED)
add_library(Brood::client SHARED IMPORTED)
add_library(Brood::zygote SHARED IMPORTED)
set_target_properties(Brood::plugin Brood::client Brood::zygote PROPERTIES
                      INTERFACE_INCLUDE_DIRECTORIES "${_brood_prefix}/include")
set_target_properties(Brood::client PROPERTIES
                      IMPORTED_LOCATION "${_brood_prefix}/lib/libbrood.so.1")
set_target_properties(Brood::zygote PROPERTIES
                      IMPORTED_LOCATION "${_brood_prefix}/lib/libbrood-zygote.so.1")
unset(_brood_prefix)
