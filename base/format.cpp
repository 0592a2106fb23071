// Debian ships fmt only as a shared library, which Brood's static programs cannot use. Compiling
// its definitions here lets every other file include the light <fmt/core.h> alone.
#include <fmt/format-inl.h>

template char fmt::detail::decimal_point_impl<char>(locale_ref);
template fmt::detail::thousands_sep_result<char> fmt::detail::thousands_sep_impl<char>(locale_ref);
