brood_library(brood_policy brood_base ${BROOD_LIBCAP})

# Two units. Reading a config brings libc's name service along, which the static programs must not
# link: they need only what a request may hold.
set_target_properties(brood_policy PROPERTIES UNITY_BUILD_MODE GROUP)
get_target_property(sources brood_policy SOURCES)
set_source_files_properties(${sources} PROPERTIES UNITY_GROUP config)
set_source_files_properties(added_preloads.cpp capabilities.cpp description.cpp option_values.cpp
                            options.cpp rc_reader.cpp values.cpp PROPERTIES UNITY_GROUP options)
