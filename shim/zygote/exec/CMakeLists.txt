brood_program(brood-exec ${BROOD_HELPER_DIR} STATIC SOURCES main.cpp LIBRARIES brood_zygote)
