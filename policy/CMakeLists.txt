brood_library(brood_policy brood_base ${BROOD_LIBCAP})
