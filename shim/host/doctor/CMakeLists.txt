# It tries the host with the daemon's own code.
brood_library(brood_doctor brood_daemon)
