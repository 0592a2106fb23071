#include "shim/zygote/threads.h"

#include <link.h>
#include <sched.h>
#include <sys/syscall.h>

#include <algorithm>
#include <array>
#include <span>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

struct Code {
  uintptr_t start;
  size_t size;
  std::string file;
};

// These start threads for others.
bool is_runtime(std::string_view file) {
  constexpr std::string_view kRuntimes[] = {"libc.so",   "libpthread.so", "ld-linux",  "libstdc++",
                                            "libc++.so", "libgcc_s",      "linux-vdso"};
  return std::ranges::any_of(
      kRuntimes, [name = name_of(file)](auto runtime) { return name.starts_with(runtime); });
}

std::vector<Code> loaded_code() {
  std::vector<Code> all;
  auto add = [](dl_phdr_info* object, size_t /*size*/, void* into) {
    std::string file = object->dlpi_name;
    if (is_runtime(file)) return 0;
    // The loader's name for it may lead through the folder of whatever needed it.
    file = real_path(file.empty() ? "/proc/self/exe" : file).value_or(file);
    for (const ElfW(Phdr) & segment : std::span(object->dlpi_phdr, object->dlpi_phnum)) {
      if (segment.p_type != PT_LOAD || (segment.p_flags & PF_X) == 0) continue;
      static_cast<std::vector<Code>*>(into)->push_back(
          {object->dlpi_addr + segment.p_vaddr, segment.p_memsz, file});
    }
    return 0;
  };
  dl_iterate_phdr(add, &all);
  return all;
}

// The first word that points into `code`, in the `bytes` that lie above `from`, or below it if they
// are negative. It reads through a pipe, since the thread may end and take its stack along.
ThreadStart search(const std::vector<Code>& code, uintptr_t from, intptr_t bytes) {
  std::array<uintptr_t, 32> words{};
  Result<Pipe> pipe = make_pipe();
  for (size_t done = 0; pipe && done < static_cast<size_t>(std::abs(bytes)); done += sizeof words) {
    uintptr_t at = bytes > 0 ? from + done : from - done - sizeof words;
    if (write(pipe->write.get(), reinterpret_cast<void*>(at), sizeof words) != sizeof words ||
        read(pipe->read.get(), words.data(), sizeof words) != sizeof words) {
      break;
    }
    if (bytes < 0) std::ranges::reverse(words);
    for (uintptr_t word : words) {
      auto holder = std::ranges::find_if(
          code, [word](const Code& segment) { return word - segment.start < segment.size; });
      if (holder != code.end()) return {word, holder->file};
    }
  }
  return {};
}

}  // namespace

// Unsharing CLONE_THREAD changes nothing, and is refused where there is a second thread.
// An owned zygote's filter refuses it always.
bool has_one_thread() {
  return unshare(CLONE_THREAD) == 0 || (errno == EPERM && other_thread_ids().empty());
}

std::vector<pid_t> other_thread_ids() {
  std::vector<pid_t> ids;
  for (const std::string& name :
       list_directory(AT_FDCWD, "/proc/self/task").value_or(std::vector<std::string>())) {
    if (pid_t id = to_number<pid_t>(name).value_or(0); id != getpid()) ids.push_back(id);
  }
  return ids;
}

std::vector<Thread> other_threads() {
  std::vector<Thread> threads;
  for (pid_t id : other_thread_ids()) {
    Result<std::string> status = read_file(fmt::format("/proc/self/task/{}/status", id));
    if (!status) continue;  // it has ended
    Thread& thread = threads.emplace_back(Thread{.id = id});
    for (std::string_view line : split(*status, '\n')) {
      std::string_view key = line.substr(0, line.find(':'));
      std::string_view value = trim(line.substr(std::min(key.size() + 1, line.size())));
      if (key == "Name") thread.name = value;
      if (key == "State") thread.sleeps = value.starts_with('S');
      if (key.ends_with("ctxt_switches")) thread.switches += to_number<uint64_t>(value).value_or(0);
    }
  }
  return threads;
}

// libc tells the kernel of a list that lies in its record of the thread. The start routine follows
// in that record, and the stack lies below it, after the thread-local variables.
ThreadStart start_of(pid_t thread) {
  constexpr intptr_t kRecordBytes = 2 << 10;
  constexpr intptr_t kStackBytes = 1 << 20;
  uintptr_t record = 0;
  size_t size = 0;
  if (syscall(SYS_get_robust_list, thread, &record, &size) != 0 || record == 0) return {};
  std::vector<Code> code = loaded_code();
  ThreadStart routine = search(code, record, kRecordBytes);
  return routine.address != 0 ? routine : search(code, record, -kStackBytes);
}

}  // namespace brood::zygote
