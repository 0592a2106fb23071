brood_library(brood_cgroups brood_base PkgConfig::libcgroup PkgConfig::mount)
