// The properties of a container's systemd scope: those that its annotations name, and its limits.
#pragma once

#include "cgroups/container.h"
#include "cgroups/systemd.h"

namespace brood::cgroups {

// `text` is in GVariant's text form, as runc takes it: true, 5, uint64 5, 'word' or ['a', 'b'].
// A name that ends in Sec becomes the one that ends in USec.
Result<systemd::Property> parse_property(std::string name, std::string_view text);

// Tells systemd what was `written` to the group's files. It would otherwise put its own values back
// at its next reload, and anyone who asked it would hear of no limit. The group must hold a
// process, because on v1 systemd removes empty ones when it hears of a change.
Result<> report_limits(const ContainerGroup& group, const Resources::Pairs& written);

}  // namespace brood::cgroups
