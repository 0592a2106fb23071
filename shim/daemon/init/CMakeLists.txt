brood_library(brood_init brood_jobs)
