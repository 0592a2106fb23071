brood_program(brood-exec ${BROOD_HELPER_DIR} STATIC SOURCES exec_main.cpp LIBRARIES brood_zygote)
brood_program(brood-native ${BROOD_HELPER_DIR}
              SOURCES native_main.cpp exit_pages.cpp LIBRARIES brood_zygote)
# Plugins may call the zygote library, for instance to share a data folder with their jobs.
target_link_options(brood-native PRIVATE LINKER:--export-dynamic-symbol=brood_zygote_*)
add_subdirectory(python)
