# libsystemd is loaded only when it is needed, so it is not linked.
brood_library(brood_cgroups brood_base PkgConfig::libcgroup PkgConfig::mount ${CMAKE_DL_LIBS})
