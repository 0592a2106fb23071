brood_library(brood_daemon brood_init brood_telemetry)
brood_program(brood-daemon ${BROOD_HELPER_DIR} SOURCES main.cpp LIBRARIES brood_daemon brood_flags)
