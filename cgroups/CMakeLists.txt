# libsystemd is loaded only when it is needed, so it is not linked.
brood_library(brood_cgroups brood_base PkgConfig::libcgroup PkgConfig::mount ${CMAKE_DL_LIBS})

# What only the daemon uses is a unit of its own. In one with the rest, it would have brood-oci load
# libcgroup and libmount at every start.
get_target_property(sources brood_cgroups SOURCES)
set_target_properties(brood_cgroups PROPERTIES UNITY_BUILD_MODE GROUP)
set_source_files_properties(${sources} PROPERTIES UNITY_GROUP common)
set_source_files_properties(anchor.cpp branch.cpp hierarchies.cpp home.cpp job_group.cpp
                            left_behind.cpp libcgroup.cpp make_do.cpp settings.cpp
                            PROPERTIES UNITY_GROUP daemon)
