#include "cgroups/home.h"

#include "base/files.h"

namespace brood::cgroups {

Result<Fd> Home::open(size_t hierarchy) const {
  return open_file(layout.hierarchies[hierarchy].home_path(), O_RDONLY | O_DIRECTORY);
}

Result<CpuSet> Home::cpus() const {
  std::string path = layout.hierarchies[TRY(layout.find(kCpuset))].home_path();
  path += layout.unified ? "/cpuset.cpus.effective" : "/cpuset.effective_cpus";
  return parse_cpu_list(TRY(read_file(path)));
}

Result<std::unique_ptr<Home>> find_home() {
  auto home = std::make_unique<Home>();
  home->layout = TRY(find_layout());
  return home;
}

}  // namespace brood::cgroups
