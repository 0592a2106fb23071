brood_library(brood_seccomp brood_policy PkgConfig::libseccomp)
