brood_library(brood_helpers brood_sandbox)
brood_program(brood-builder ${BROOD_HELPER_DIR} STATIC
              SOURCES builder_main.cpp LIBRARIES brood_helpers)
brood_program(brood-launcher ${BROOD_HELPER_DIR} STATIC
              SOURCES launcher_main.cpp LIBRARIES brood_zygote)
brood_program(brood-guardian ${BROOD_HELPER_DIR} STATIC
              SOURCES guardian_main.cpp LIBRARIES brood_zygote)
