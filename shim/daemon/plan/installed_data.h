// The rule by which a job finds what packages install outside /usr, and no secret of the host.
//
// - A file under /etc is *stock* if it still has the very bytes that its package ships. Whatever
//   someone wrote or edited on this host, such as a password in Maven's settings, is not.
// - /var/lib/NAME or /var/cache/NAME is part of a program if a link in /usr/lib/NAME or
//   /usr/share/NAME leads into it, root owns all of it, and everyone may read all of it. TeX keeps
//   its formats in such a folder.
//
// Showing every file that all users may read would be simpler, but many hosts keep tokens in those.
// Following every link under /usr would take half a minute on a cold disk.
#pragma once

#include <string>
#include <vector>

#include "base/result.h"

namespace brood::plan {

// Copies the stock files, and the links among them, into `folder`, which stands for /etc. A copy
// stays public whatever is later written to its original. Returns the folders under /var
// that programs link into, which may stop being public at any time.
Result<std::vector<std::string>> gather_installed_data(const std::string& folder);

// Whether root owns all of the folder, and everyone may read all of it.
Result<bool> is_all_public(const std::string& folder);

}  // namespace brood::plan
