foreach(part events state plan pool jobs init telemetry server)
  add_subdirectory(${part})
endforeach()

brood_library(brood_daemon brood_server)
brood_program(brood-daemon ${BROOD_HELPER_DIR} SOURCES main.cpp LIBRARIES brood_doctor)
