brood_library(brood_seccomp brood_base PkgConfig::libseccomp PkgConfig::libcap)
