// Debian ships fmt only as a shared library, which Brood's static programs cannot use. Compiling
// its definitions here lets every other file include the light <fmt/core.h> alone.
//
// In header-only mode fmt instantiates its own templates, whose names differ between releases. That
// mode would also make the definitions inline, so they are held back and included afterwards.
#define FMT_HEADER_ONLY
#define FMT_FORMAT_INL_H_
#include <fmt/format.h>
#undef FMT_FORMAT_INL_H_
#undef FMT_FUNC
#define FMT_FUNC
#include <fmt/format-inl.h>
