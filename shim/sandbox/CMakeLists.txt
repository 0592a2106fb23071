brood_library(brood_sandbox brood_policy)
# It loads libmount when it needs it, which the static programs cannot do.
brood_apart(mount_options.cpp)
