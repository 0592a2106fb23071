brood_library(brood_base)
# Keeps std::locale, and the cost of starting it, out of every program.
target_compile_definitions(brood_base PUBLIC "FMT_STATIC_THOUSANDS_SEPARATOR=','")
