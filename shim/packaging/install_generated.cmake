# Runs during `cmake --install`, which is when the prefix is known and the programs can be asked for
# their help. It writes nothing to the build tree, which may be another user's.
set(here ${CMAKE_CURRENT_LIST_DIR})
get_filename_component(prefix "${CMAKE_INSTALL_PREFIX}/" ABSOLUTE)
string(REGEX REPLACE "/$" "" prefix "${prefix}")
set(etc "${prefix}/etc")
if(prefix STREQUAL "/usr")
  set(etc /etc)
endif()
set(config "${etc}/brood/brood.rc")
string(REPLACE " " "\\ " escaped_prefix "${prefix}")

function(generate template path)
  message(STATUS "Installing: $ENV{DESTDIR}${path}")
  configure_file(${here}/${template} "$ENV{DESTDIR}${path}" @ONLY NO_SOURCE_PERMISSIONS)
endfunction()

generate(brood.service.in "${prefix}/lib/systemd/system/brood.service")
if(NOT EXISTS "$ENV{DESTDIR}${config}")
  generate(brood.rc "${config}")
endif()
set(drop_in "${etc}/containers/containers.conf.d/10-brood-oci.conf")
if(NOT EXISTS "$ENV{DESTDIR}${drop_in}")
  generate(podman.conf.in "${drop_in}")
endif()

set(library brood)
set(purpose "Runs jobs through a Brood daemon")
generate(library.pc.in "${prefix}/lib/pkgconfig/brood.pc")
set(library brood-zygote)
set(purpose "Turns a program into a Brood zygote")
generate(library.pc.in "${prefix}/lib/pkgconfig/brood-zygote.pc")

message(STATUS "Installing: $ENV{DESTDIR}${prefix}/share/man/man1")
execute_process(COMMAND ${here}/make-manual "${BROOD_BIN_DIR}" ${BROOD_VERSION}
                        "$ENV{DESTDIR}${prefix}/share/man/man1"
                COMMAND_ERROR_IS_FATAL ANY)
