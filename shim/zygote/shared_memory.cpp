#include "shim/zygote/shared_memory.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include <algorithm>
#include <map>

#include "base/files.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

// Others can still find a System V segment by its key, and the kernel itself writes to a ring.
bool is_nameless(std::string_view name) {
  if (name.starts_with("[anon_shmem:")) return true;
  if (name.starts_with("/SYSV")) return name.starts_with("/SYSV00000000");
  return name.ends_with(" (deleted)") && !name.starts_with("/[aio]");
}

// "7f12a000-7f12b000 rw-s 00000000 00:01 1027      /dev/zero (deleted)"
SharedMapping parse_heading(std::string_view heading) {
  auto next = [&heading](char separator) {
    std::string_view field = heading.substr(0, heading.find(separator));
    heading.remove_prefix(std::min(field.size() + 1, heading.size()));
    return field;
  };
  SharedMapping mapping;
  mapping.start = to_number<uintptr_t>(next('-'), 16).value_or(0);
  mapping.size = to_number<uintptr_t>(next(' '), 16).value_or(0) - mapping.start;
  for (char letter : next(' ')) {
    if (letter == 'r') mapping.protection |= PROT_READ;
    if (letter == 'w') mapping.protection |= PROT_WRITE;
    if (letter == 'x') mapping.protection |= PROT_EXEC;
  }
  mapping.offset = to_number<uint64_t>(next(' '), 16).value_or(0);
  mapping.object = next(' ');
  mapping.object.append(" ").append(next(' '));
  mapping.name = trim(heading);
  mapping.is_nameless = is_nameless(mapping.name);
  if (mapping.name.starts_with("/dev/zero")) mapping.name = "anonymous memory";
  return mapping;
}

std::string link_of(const SharedMapping& mapping) {
  return fmt::format("/proc/self/map_files/{:x}-{:x}", mapping.start, mapping.start + mapping.size);
}

bool is_still_mapped(const SharedMapping& mapping) {
  return faccessat(AT_FDCWD, link_of(mapping).c_str(), F_OK, AT_SYMLINK_NOFOLLOW) == 0;
}

// Usually all that is mapped as shared is a file that was opened only for reading, as its link's
// mode shows. This is many times cheaper to find out than smaps is to read.
Result<bool> may_share_memory() {
  std::string text = TRY(read_file("/proc/self/maps", 1 << 30));
  return std::ranges::any_of(split(text, '\n'), [](std::string_view line) {
    size_t last_letter = line.find(' ') + 4;
    if (last_letter >= line.size() || line[last_letter] != 's') return false;
    struct stat info {};
    return lstat(link_of(parse_heading(line)).c_str(), &info) != 0 || (info.st_mode & S_IWUSR) != 0;
  });
}

// The kernel does the reading, and stops where the mapping reaches past the end of its file.
Result<> copy_into(int file, const SharedMapping& mapping) {
  auto* start = reinterpret_cast<char*>(mapping.start);
  TRY(check(mprotect(start, mapping.size, PROT_READ), "read it"));
  for (size_t done = 0; done < mapping.size;) {
    ssize_t count =
        pwrite(file, start + done, mapping.size - done, static_cast<off_t>(mapping.offset + done));
    if (count < 0 && errno == EFAULT) break;
    done += TRY(check(count, "write the copy"));
  }
  void* mapped = mmap(start, mapping.size, mapping.protection, MAP_SHARED | MAP_FIXED, file,
                      static_cast<off_t>(mapping.offset));
  if (mapped == MAP_FAILED) return fail_errno("map the copy");
  return {};
}

}  // namespace

// The kernel marks them all "sh". A fork does not copy one that is marked "dc".
Result<std::vector<SharedMapping>> shared_mappings() {
  std::vector<SharedMapping> found;
  if (!TRY(may_share_memory())) return found;
  std::string text = TRY(read_file("/proc/self/smaps", 1 << 30));
  std::string_view heading;
  for (std::string_view line : split(text, '\n')) {
    if (heading.empty()) heading = line;
    if (!line.starts_with("VmFlags:")) continue;
    if (line.find(" sh") != std::string::npos && line.find(" dc") == std::string::npos) {
      found.push_back(parse_heading(heading));
    }
    heading = {};
  }
  return found;
}

Result<bool> SharedMemory::survey() {
  if (!statm_) statm_ = TRY(open_file("/proc/self/statm", O_RDONLY));
  char text[32] = {};
  TRY(check(pread(statm_.get(), text, sizeof text - 1, 0), "read /proc/self/statm"));
  std::string size(split(text, ' ')[0]);
  if (size == surveyed_size_ && std::ranges::all_of(mappings_, is_still_mapped)) return false;
  surveyed_size_ = size;
  std::vector<SharedMapping> before = std::exchange(mappings_, TRY(shared_mappings()));
  return before != mappings_;
}

const SharedMapping* SharedMemory::first_that_cannot_be_copied() const {
  size_t total = 0;
  for (const SharedMapping& mapping : mappings_) {
    if (!mapping.is_nameless || (total += mapping.size) > kMostBytes) return &mapping;
  }
  return nullptr;
}

Result<> SharedMemory::copy() const {
  // A compiler of machine code maps one object twice: to write to it, and to run it.
  std::map<std::string_view, Fd> copies;
  for (const SharedMapping& mapping : mappings_) {
    Fd& file = copies[mapping.object];
    if (!file) file = TRY(own(memfd_create("preloaded", MFD_CLOEXEC), "copy shared memory"));
    TRY(context(copy_into(file.get(), mapping), "copy {}", mapping.name));
  }
  return {};
}

}  // namespace brood::zygote
