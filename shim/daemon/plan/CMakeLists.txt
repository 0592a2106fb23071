find_library(BROOD_LIBMD libmd.a REQUIRED)
brood_library(brood_plan brood_sandbox brood_seccomp brood_cgroups ${BROOD_LIBMD})
