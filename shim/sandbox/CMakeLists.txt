# libmount is loaded only when it is needed, so it is not linked.
brood_library(brood_sandbox brood_policy)
