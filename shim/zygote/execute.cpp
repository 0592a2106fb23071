#include "shim/zygote/execute.h"

#include <unistd.h>

#include <algorithm>
#include <cstdlib>

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

// The interpreter of a script and its one optional argument, as the kernel would read them.
std::vector<std::string> interpreter_of(const std::string& path) {
  char start[256] = {};
  Result<Fd> file = open_file(path, O_RDONLY);
  if (!file || read(file->get(), start, sizeof start - 1) < 2) return {};
  std::string_view line = split(start, '\n')[0];
  if (!line.starts_with("#!")) return {};
  line = trim(line.substr(2));
  size_t gap = line.find_first_of(" \t");
  if (gap == std::string_view::npos) return {std::string(line)};
  return {std::string(line.substr(0, gap)), std::string(trim(line.substr(gap)))};
}

// An exec names the process after the file that it was given, so it is given a symlink. argv[0]
// stays as it was, since programs act on it.
Result<> exec_under_name(const brood_job& job, const std::string& folder) {
  const char* search_path = getenv("PATH");
  std::string program = TRY(find_program(job.argv[0], search_path ? search_path : ""));
  TRY(check(access(program.c_str(), X_OK), "{}", program));
  std::vector<std::string> argv = interpreter_of(program);
  argv.emplace_back(argv.empty() ? job.argv[0] : program);
  if (argv.size() > 1) program = argv[0];
  argv.insert(argv.end(), job.argv + 1, job.argv + job.argc);

  std::string name = std::string(job.name).substr(0, 15);
  std::replace(name.begin(), name.end(), '/', '_');
  std::string link = folder + "/" + name;
  TRY(make_directories(folder, 0700));
  std::string target = join_path(TRY(current_directory()), program);
  TRY(check(symlink(target.c_str(), link.c_str()), "nice-name"));
  execv(link.c_str(), c_strings(argv).data());
  return fail_errno("{}", program);
}

}  // namespace

int execute(const brood_job& job, const std::string& name_folder) {
  int code = job.name != nullptr ? exec_under_name(job, name_folder).error().code : ENOEXEC;
  if (code == ENOEXEC) {  // which execvp answers by running the file with the shell
    execvp(job.argv[0], job.argv);
    code = errno;
  }
  bool searched = std::string_view(job.argv[0]).find('/') == std::string_view::npos;
  log("{}: {}", printable(job.argv[0]),
      code == ENOENT && searched ? "command not found" : errno_text(code));
  return code == ENOENT ? 127 : 126;
}

}  // namespace brood::zygote
