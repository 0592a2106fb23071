// The less common commands and service options of Android's init.

#include <sys/sysinfo.h>

#include "tests/boot/boot_site.h"

namespace brood::test {
namespace {

Test(init_words, enable_starts_a_disabled_service_whose_class_has_started) {
  BootSite site;
  site.serve(R"(on init
    class_start main
on property:step=enable
    enable late
service late /bin/sleep 600
    class main
    disabled
service early /bin/sleep 600
    class main
)");
  site.await_service("early");
  expect_true(site.service_member("late", "state") != "running", "it waits to be enabled");
  site.ok({"setprop", "step", "enable"});
  site.await_service("late");
}

Test(init_words, class_restart_and_class_reset_touch_their_class_alone) {
  BootSite site;
  site.serve(R"(on init
    class_start main
    class_start other
on property:step=restart
    class_restart main
on property:step=reset
    class_reset main
service member /bin/sleep 600
    class main
service outsider /bin/sleep 600
    class other
)");
  pid_t first = site.await_service("member");
  pid_t outsider = site.await_service("outsider");
  site.ok({"setprop", "step", "restart"});
  pid_t second = site.await_service("member", first);
  site.ok({"setprop", "step", "reset"});
  site.await_property("init.svc.member", "stopped");
  await_death(second);
  expect_equal(site.await_service("outsider"), outsider);
}

Test(init_words, exec_background_does_not_hold_up_the_next_command) {
  BootSite site;
  site.serve(R"(on init
    exec_background -- /bin/sh -c "echo $$ >pid; exec sleep 600"
    setprop next done
)");
  site.await_property("next", "done");
  expect_true(is_running(pid_in(site.await_lines("pid"))), "it runs on");
}

Test(init_words, override_replaces_an_earlier_service) {
  BootSite site;
  site.serve(R"(on init
    start s
service s /bin/sh -c "echo first >>who; exec sleep 600"
service s /bin/sh -c "echo second >>who; exec sleep 600"
    override
)");
  expect_equal(site.await_lines("who"), "second\n");
}

Test(init_words, enter_namespace_joins_that_network) {
  BootSite site;
  Command holder({"unshare", "--net", "sh", "-c", "readlink /proc/self/ns/net; read line"});
  std::string wanted = holder.read_line();
  site.serve(fmt::format(R"(on init
    start s
service s /bin/sh -c "readlink /proc/self/ns/net >seen; exec sleep 600"
    enter_namespace net /proc/{}/ns/net
)",
                         holder.pid()));
  expect_equal(site.await_lines("seen"), wanted + "\n");
}

uint64_t memory_limit_of(pid_t pid) {
  std::string script = fmt::format(R"(
    path=$(sed -n 's/^[0-9]*:memory://p' /proc/{0}/cgroup)
    if [ -n "$path" ]; then cat "/sys/fs/cgroup/memory$path/memory.limit_in_bytes"
    else cat "/sys/fs/cgroup$(sed -n 's/^0:://p' /proc/{0}/cgroup)/memory.max"; fi)",
                                   pid);
  return to_number<uint64_t>(trim(shell(script))).value_or(0);
}

Test(init_words, a_memory_limit_may_be_a_share_of_the_host_or_come_from_a_property) {
  BootSite site;
  site.serve(R"(on init
    setprop limit 67108864
    class_start default
service share /bin/sh -c "echo $$ >share; exec sleep 600"
    memcg.limit_percent 10
service named /bin/sh -c "echo $$ >named; exec sleep 600"
    memcg.limit_percent 10
    memcg.limit_property limit
)");
  struct sysinfo host {};
  expect_equal(sysinfo(&host), 0);
  uint64_t tenth = uint64_t{host.totalram} * host.mem_unit / 10;
  uint64_t share = memory_limit_of(pid_in(site.await_lines("share")));
  expect_true(share <= tenth && tenth - share < 1 << 20, "a tenth, to within rounding");
  expect_equal(memory_limit_of(pid_in(site.await_lines("named"))), 64U << 20);
}

Test(init_words, a_service_with_a_rootfs_lives_in_it_and_leaves_it_unchanged) {
  BootSite site;
  shell(fmt::format(R"(mkdir {0} && cd {0} && echo from-the-image >mark &&
    for file in /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*'); do cp -L --parents $file .; done)",
                    site.path("image")));
  site.serve(R"(on init
    start s
service s /bin/sh -c "read line </mark; echo changed >/mark; echo saw:$line"
    oneshot
    rootfs ./image
)");
  site.await_log("saw:from-the-image");
  expect_equal(must(read_file(site.path("image/mark"))), "from-the-image\n");
}

}  // namespace
}  // namespace brood::test
