brood_library(brood_cli brood_protocol)
brood_program(brood ${BROOD_BIN_DIR} STATIC SOURCES main.cpp LIBRARIES brood_cli)
