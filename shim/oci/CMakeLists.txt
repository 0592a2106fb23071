brood_library(brood_oci brood_sandbox brood_seccomp brood_cgroups)
# Not STATIC, since the systemd driver loads libsystemd. Still, libc is all that the loader maps:
# the archive comes first, so the shared libseccomp is left with nothing to provide.
find_library(BROOD_LIBSECCOMP libseccomp.a REQUIRED)
brood_program(brood-oci ${BROOD_BIN_DIR} SOURCES main.cpp
              LIBRARIES $<LINK_LIBRARY:WHOLE_ARCHIVE,${BROOD_LIBSECCOMP}> brood_oci)
