// The option `rootfs`, with images that try to lead Brood astray. Each symlink here points at
// something harmless, or at the test's own files.

#include <sys/stat.h>

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// A root with only the host's shell and what that needs, and a trap where /etc/passwd belongs.
std::string make_rootfs(const Site& site) {
  shell(fmt::format(R"(mkdir -p {0}/bundle/rootfs && cd {0}/bundle/rootfs
    for file in /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*'); do cp -L --parents $file .; done
    mkdir etc work; chmod 777 work; echo image >etc/mark; ln -s {0}/victim etc/passwd; ln -s {0}/victim etc/hosts
    echo '{{"ociVersion":"1.0.2","root":{{"path":"rootfs"}}}}' >../config.json)",
                    site.path()));
  return site.path("bundle");
}

// `changes` is a script that is run in the image.
std::string make_rootfs(const Site& site, const std::string& changes) {
  std::string bundle = make_rootfs(site);
  shell(fmt::format("cd {}/rootfs && {}", bundle, changes));
  return bundle;
}

Test(rootfs, is_never_modified_and_its_symlinks_stay_inside) {
  Site site;
  std::string victim = site.write("victim", "untouched\n");
  std::string bundle = make_rootfs(site);
  std::string fingerprint = "cd " + bundle + "; find . -printf '%p %s %T@\n' | sort";
  std::string before = shell(fingerprint);
  site.serve();
  for (const std::string& root : {bundle, bundle + "/rootfs"}) {
    site.run({"/bin/sh", "-c",
              "read mark </etc/mark; echo $mark /work/* /usr/bin/e*; echo x >/work/f"},
             {"--rootfs", root})
        .prints("image /work/* /usr/bin/e*\n");
  }
  expect_equal(shell(fingerprint), before);
  expect_equal(must(read_file(victim)), "untouched\n");
}

Test(rootfs, a_symlink_cannot_choose_what_a_privileged_step_opens) {
  Site site;
  std::string bundle = make_rootfs(
      site, "mkdir dev; ln -s /proc/self/comm dev/null; ln -sf /proc/self/comm etc/passwd");
  site.serve();
  std::string script = R"(
    test -c /dev/null && test ! -L /dev/null && test ! -L /etc/passwd && read line </etc/passwd &&
    test -c /proc/self/fd/0 && test -c /proc/self/fd/1)";
  Client client = site.connect();
  client.send(run_request({"/bin/sh", "-c", script},
                          fmt::format(R"("options":{{"rootfs":"{}"}})", bundle)));
  expect_equal(client.outcome().text("verdict"), "ok");
}

Test(rootfs, a_symlink_cannot_have_the_callers_file_given_to_the_job) {
  Site site;
  std::string bundle = make_rootfs(site, "ln -s /tmp/p proc; ln -s /proc/self/fd/0 storage");
  std::string input = site.write("input", "");
  expect_equal(shell(fmt::format("BROOD_STATE={} {} run --rootfs {} -- /bin/sh -c "
                                 "'echo kept >/storage/f; read line </storage/f; echo $line' <{}",
                                 site.path("state"), built("bin/brood"), bundle, input)),
               "kept\n");
  struct stat info {};
  expect_equal(stat(input.c_str(), &info), 0);
  expect_equal(info.st_uid, geteuid());
}

Test(rootfs, symlinks_cannot_leave_a_second_proc_in_sight) {
  Site site;
  std::string bundle = make_rootfs(site, "mkdir x tmp; ln -s /tmp/p proc; ln -s /x tmp/p");
  site.run({"/bin/sh", "-c", "echo /x/* /tmp/* /proc/self/comm*"}, {"--rootfs", bundle})
      .prints("/x/* /tmp/* /proc/self/comm\n");
}

Test(rootfs, a_symlink_above_broods_own_files_or_a_bind_onto_the_root_is_refused) {
  Site site;
  std::string bundle = make_rootfs(site, "ln -s /work data; ln -s / top");
  site.write("shared/file", "");
  auto with_bind_at = [&](const std::string& target) {
    return site.run({"/bin/sh", "-c", "echo /work/*"},
                    {"--rootfs", bundle, "--bind", site.path("shared") + ":" + target});
  };
  with_bind_at("/data").prints("/work/file\n");
  with_bind_at("/top").refused("it leads to the root itself");
  shell(fmt::format("ln -s /work {}/rootfs/dev", bundle));
  with_bind_at("/data").refused("must not be reached through a symlink");
}

}  // namespace
}  // namespace brood::test
