brood_library(brood_base)
brood_apart(format.cpp json.cpp) # fmt is compiled in a mode of its own, and JSON brings streams
# Keeps std::locale, and the cost of starting it, out of every program.
target_compile_definitions(brood_base PUBLIC "FMT_STATIC_THOUSANDS_SEPARATOR=','")
