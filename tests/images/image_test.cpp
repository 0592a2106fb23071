// Zygotes that preload inside an image. Each image is assembled from this host's files.

#include "tests/support/site.h"

namespace brood::test {
namespace {

const Words kApp = {"--zygote", "app"};

// The bundle ./bundle, with a shell and libc.
class ImageSite : public Site {
 public:
  ImageSite() {
    write("bundle/rootfs/etc/mark", "image\n");
    write("bundle/config.json", R"({"ociVersion": "1.0.2", "root": {"path": "rootfs"}, "process":
        {"env": ["PATH=/opt/py/bin:/bin", "HOME=/root", "FROM=image", "BOTH=image"]}})");
    in_root("cp -L --parents /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*') .");
  }

  void in_root(const std::string& script) const {
    shell(fmt::format("set -e; cd {}; {}", path("bundle/rootfs"), script));
  }

  // An interpreter under /opt/py, where the host has none, with `shop` in its library.
  void add_python() const {
    in_root(fmt::format(R"sh(
      cp -L --parents $(ldd {0} | grep -o '/[^ ]*') .
      library=$({0} -c 'import os; print(os.path.dirname(os.__file__))')
      mkdir -p opt/py/bin opt/py/lib; cp -L {0} opt/py/bin/real; ln -s /opt/py/bin/real opt/py/bin/python3
      tar -C $library/.. -c --exclude test --exclude 'config-*' ${{library##*/}} | tar -C opt/py/lib -x
      echo 'import os; mark, origin = open("/etc/mark").read().strip(), os.environ.get("FROM")' \
        >opt/py/lib/${{library##*/}}/shop.py)sh",
                        kPython));
  }

  std::string fingerprint() const {
    return shell("cd " + path("bundle") + "; find . -printf '%p %s %T@ %m\\n' | sort | cksum");
  }
};

constexpr const char* kShowMark = R"(
#include <stdio.h>
#include <stdlib.h>
static char mark[16];
int brood_preload(void) { return fscanf(fopen("/etc/mark", "r"), "%15s", mark) != 1; }
int brood_main(int argc, char** argv) { return printf("%s %s\n", mark, getenv("FROM")) < 0; }
)";

Test(images, python_preloads_with_the_images_interpreter_and_environment) {
  ImageSite site;
  site.add_python();
  site.write("bundle/rootfs/app/inside.py", "name = 'inside'");
  site.write("outside.py", "import os; token = os.urandom(8).hex()");
  site.in_root("mkdir -m 777 data");
  std::string before = site.fingerprint();
  site.serve(
      "zygote app python\n rootfs ./bundle\n preload shop /app/inside.py ./outside.py\n"
      " env BOTH=section\n");

  Job first = site.run({"-c", "import outside; print(outside.token)"}, kApp);
  for (int i = 0; i < 3; ++i) {
    site.run({"-c", R"(
import inside, os, outside, shop, subprocess, sys
print(sys.executable, shop.mark, shop.origin, inside.name, os.listdir("/data"), os.path.exists("/usr/bin"))
print(*map(os.environ.get, ("FROM", "BOTH", "HOME")), flush=True)
open("/data/file", "w").close()
subprocess.run(["python3", "-c", "import shop"], check=True)
print(outside.token))"},
             kApp)
        .prints("/opt/py/bin/python3 image image inside [] False\nimage section /tmp\n" +
                first.out);
  }
  site.run({"-O", "-c", "import shop; print(shop.mark, __debug__)"}, kApp).prints("image False\n");
  site.stop();
  expect_equal(site.fingerprint(), before);
}

Test(images, a_job_gets_the_preloads_home_and_open_files) {
  ImageSite site;
  site.add_python();
  site.write("bundle/rootfs/app/inside.py", R"(import os
with open(os.path.expanduser("~/note"), "w") as note: note.write("kept")
source = open(__file__))");
  site.serve("zygote app python\n rootfs ./bundle\n preload /app/inside.py\n");
  site.run({"-c", "import inside; print(open(inside.note.name).read(), inside.source.read(6))"},
           kApp)
      .prints("kept import\n");
}

Test(images, a_plain_folder_serves_as_well) {
  ImageSite site;
  site.add_python();
  site.serve("zygote app python /opt/py/bin/python3\n rootfs ./bundle/rootfs\n preload shop\n");
  site.run({"-c", "import shop; print(shop.mark, shop.origin)"}, kApp).prints("image None\n");
}

Test(images, plugins_come_from_the_image_or_the_host) {
  ImageSite site;
  site.in_root("cp " + site.plugin("libhost.so", kShowMark) + " lib/libown.so");
  site.serve("zygote app native\n rootfs ./bundle\n preload /lib/libown.so ./libhost.so\n");
  for (const char* plugin : {"libown.so", "libhost.so"}) {
    site.run({plugin}, kApp).prints("image image\n");
  }
}

Test(images, a_program_cannot_share_the_hosts_files_from_inside_an_image) {
  ImageSite site;
  std::string program = site.program("server", std::string(kShowMark) + R"(
#include <brood/zygote.h>
int main(void) {
  if (brood_zygote_share("/etc") || !brood_zygote_serve(NULL)) return 1;
  return brood_preload() || brood_main(0, NULL);
})");
  site.in_root("cp " + program + " bin/own");
  site.serve(
      "zygote app program own\n rootfs ./bundle\n"
      "zygote hosts program ./server\n rootfs ./bundle\n");
  site.run({"job"}, kApp).prints("image image\n");
  site.run({"job"}, {"--zygote", "hosts"}).prints("image image\n");
}

Test(images, exec_jobs_get_the_bundles_environment) {
  ImageSite site;
  Words job = {"sh", "-c", "echo $PATH $HOME $FROM $BOTH"};
  Words flags = {"--env", "BOTH=request"};
  std::string wanted = "/opt/py/bin:/bin /tmp image request\n";
  site.run(job, flags + Words{"--rootfs", site.path("bundle")}).prints(wanted);
  site.serve("zygote app exec\n rootfs ./bundle\n");
  site.run(job, flags + kApp).prints(wanted);
}

Test(images, an_image_that_cannot_serve_is_refused_with_the_cause) {
  ImageSite site;
  auto refuses = [&](const std::string& kind, std::string_view cause) {
    std::string log = site.serve_fails("zygote app " + kind + "\n rootfs ./bundle\n");
    expect_contains(log, "site.rc:1: zygote app: ");
    expect_contains(log, cause);
  };
  refuses("python", "the image has no program python3 in its PATH");
  site.in_root(fmt::format("ln -s {} bin/python3", kPython));
  refuses("python /bin/python3", "the image has no program /bin/python3");

  // The loader finds a libc that lacks the symbol versions of this one.
  site.write("old.map", "GLIBC_2.2.5 { global: *; };");
  site.in_root(
      fmt::format("cc -shared -nostdlib -xc /dev/null -Wl,-soname,libc.so.6,"
                  "--version-script={} -o $(find . -name libc.so.6)",
                  site.path("old.map")));
  refuses("native", "the image cannot load Brood's zygote library (");
  site.in_root("find . -name 'ld-linux*' -delete");
  refuses("native", "a zygote needs an image with the host's glibc or a later one");

  site.write("bundle/config.json", R"({"ociVersion": "1", "root": {"path": "/"}})");
  refuses("exec", "root.path leads out of the bundle");
  site.write("bundle/config.json",
             R"({"ociVersion": "1", "root": {"path": "rootfs"}, "process": {"env": [7]}})");
  refuses("exec", "process.env: expected KEY=VALUE, not 7");
}

}  // namespace
}  // namespace brood::test
