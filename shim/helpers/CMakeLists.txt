brood_library(brood_keeper brood_sandbox)
brood_program(brood-builder ${BROOD_HELPER_DIR} STATIC SOURCES main.cpp LIBRARIES brood_keeper)
