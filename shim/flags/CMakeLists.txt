brood_library(brood_flags brood_base)
