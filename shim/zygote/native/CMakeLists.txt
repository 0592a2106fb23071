# Plugins may call all of the zygote library, for instance to share a data folder with their jobs.
brood_program(brood-native ${BROOD_HELPER_DIR}
              SOURCES main.cpp exit_pages.cpp $<TARGET_OBJECTS:brood_zygote> LIBRARIES brood_zygote)
brood_offers(brood-native)
target_link_options(brood-native PRIVATE LINKER:--export-dynamic-symbol=brood_zygote_*)
