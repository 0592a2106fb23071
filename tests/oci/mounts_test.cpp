// The mounts and device nodes of a container's root.
#include "tests/oci/box.h"

using namespace brood::test;

Test(mounts, no_pivot_gives_the_same_root) {
  expect_equal(Box().script("oci run -d --no-pivot --no-new-keyring a; oci exec a sh -c 'echo /*'"),
               "/bin /dev /proc /sys\n");
}

Test(mounts, read_only_reaches_submounts_only_with_rro) {
  Box box;
  box.add("/mounts", bind_mount("data", "/ro", "rbind,ro"))
      .add("/mounts", bind_mount("data", "/rro", "rbind,rro"));
  box.add("/mounts", bind_mount("data/sub", "/again", "bind"))
      .add("/mounts", bind_mount("", "/again", "remount,bind,ro"));
  box.patch(R"({"root": {"readonly": true}})");
  box.runs("for d in / /ro /ro/sub /rro/sub /again; do touch $d/x 2>/dev/null && echo $d; done");
  expect_equal(box.script("mkdir -p data/sub; mount -t tmpfs none data/sub; oci run a"),
               "/ro/sub\n");
}

Test(mounts, propagation_goes_only_where_it_is_asked_to) {
  Box box;
  box.add("/mounts", bind_mount("data", "/shared", "rbind,rshared"))
      .add("/mounts", bind_mount("data", "/slave", "rbind,rslave"));
  box.add("/mounts", bind_mount("data", "/private", "rbind,rprivate"));
  box.patch(R"({"linux": {"rootfsPropagation": "shared"}})");
  expect_equal(box.script(R"sh(
    mkdir data; mount -t tmpfs none data; mount --make-shared data; mkdir data/{in,out,kept}
    oci run -d a; mount -t tmpfs none data/in; touch data/in/x
    oci exec -c CAP_SYS_ADMIN a sh -c 'echo /*/in/x; mount -t tmpfs none /shared/out; mount -t tmpfs none /slave/kept'
    grep -o "data/[a-z]*" /proc/self/mountinfo)sh"),
               "/shared/in/x /slave/in/x\ndata/in\ndata/out\n");
}

Test(mounts, ids_are_mapped_by_the_mounts_own_maps_or_the_containers) {
  Box box;
  box.dir().write("data/file", "");
  box.add("/mounts",
          fmt::format(
              R"({{"source": "data", "destination": "/own", "options": ["bind", "idmap"], {}}})",
              kMaps));
  expect_equal(box.run("stat -c %u:%g /own/file"), "100000:200000\n");
  box.with_user_namespace();
  box.add("/mounts", bind_mount("data", "/mapped", "rbind,ridmap"))
      .add("/mounts", bind_mount("data", "/plain", "bind"));
  expect_equal(box.run("stat -c %u /mapped/file /plain/file"), "0\n65534\n");
}

Test(mounts, an_entry_may_hold_several_options_and_quotes_protect_a_comma) {
  Box box;
  box.add("/mounts",
          R"({"destination": "/a", "type": "tmpfs", "options": [",mode=\"711\",,noexec"]})")
      .add("/mounts", R"({"destination": "/b", "type": "tmpfs", "options": ["mode=700,\"ro"]})");
  expect_equal(box.run("stat -c %a /a /b; grep -c ' /a .*noexec\\| /b tmpfs ro' /proc/mounts"),
               "711\n700\n2\n");
  box.add("/mounts", bind_mount("/tmp", "/c", R"(bind,\"ro,rw\")"));
  expect_contains(box.refusal(), "a bind mount has no option 'ro,rw'");
}

Test(mounts, libmount_is_loaded_only_for_an_entry_that_has_several_options) {
  Box box;
  const char* look = "oci create --pid-file pid a; grep -om1 libmount /proc/$(<pid)/maps";
  expect_equal(box.script(look), "");
  box.add("/mounts", bind_mount("/tmp", "/t", "bind,ro"));
  expect_equal(box.script(look), "libmount\n");
}

Test(mounts, a_masked_or_read_only_path_cannot_be_the_root) {
  for (const char* key : {"maskedPaths", "readonlyPaths"}) {
    Box box;
    box.script("ln -s / rootfs/top");
    box.runs("true").add(fmt::format("/linux/{}", key), R"("/top")");
    expect_contains(box.refusal(), fmt::format("linux.{}: /top: it leads to the root itself", key));
  }
}

Test(mounts, an_overlay_may_have_long_options) {
  Box box;
  std::string name(240, 'x');
  box.dir().write(name + "/file", "layer\n");
  box.add("/mounts", fmt::format(R"({{"destination": "/o", "type": "overlay", "source": "overlay",
    "options": ["noexec", "lowerdir=$B/{}:$B/rootfs/bin"]}})",
                                 name));
  expect_equal(box.run("cat /o/file; /o/busybox true"),
               "layer\nsh: /o/busybox: Permission denied\n");
}

Test(mounts, tmpcopyup_copies_and_follows_no_symlink) {
  Box box;
  box.dir().write("rootfs/run/sub/file", "kept\n");
  box.script("ln -s $B/config.json rootfs/run/link; chown 5 rootfs/run/sub/file");
  box.add("/mounts", R"({"destination": "/run", "type": "tmpfs", "options": ["tmpcopyup"]})");
  expect_equal(box.run("cd /run; cat sub/file; stat -c '%u %F' sub/file link; stat -fc %T ."),
               "kept\n5 regular file\n0 symbolic link\ntmpfs\n");
}

Test(mounts, masked_paths_are_empty_and_read_only_ones_are_so) {
  Box box;
  box.dir().write("rootfs/secret", "x");
  box.dir().write("rootfs/secrets/one", "x");
  box.dir().write("rootfs/more/one", "x");
  box.patch(
      R"({"linux": {"maskedPaths": ["/secret", "/secrets", "/absent", "/more"], "readonlyPaths": ["/bin"]}})");
  expect_equal(box.run("cat /secret; ls /secrets; ls /more; touch /bin/x /secrets/x"),
               "touch: /bin/x: Read-only file system\ntouch: /secrets/x: Read-only file system\n");
}

Test(mounts, one_may_go_inside_a_read_only_one_which_stays_so) {
  Box box;
  box.dir().write("key", "hello\n");
  box.add("/mounts", R"({"destination": "/t", "type": "tmpfs", "options": ["ro"]})")
      .add("/mounts", bind_mount("key", "/t/deep/key", "bind"))
      .add("/mounts", bind_mount("data", "/b", "rbind,ro"))
      .add("/mounts", R"({"destination": "/b/tmp", "type": "tmpfs"})");
  box.runs(
      "cat /t/deep/key; stat -c %a /b/tmp; for d in /t /b /b/tmp; do touch $d/x 2>/dev/null && "
      "echo $d; done");
  expect_equal(box.script("mkdir data; oci run a"), "hello\n1777\n/b/tmp\n");
}

Test(mounts, an_image_cannot_choose_where_a_mount_point_is_made_in_a_read_only_volume) {
  Box box;
  box.runs("true").add("/mounts", bind_mount("data", "/vol", "bind,ro"));
  box.add("/mounts", R"({"destination": "/vol/sub", "type": "tmpfs"})");
  expect_equal(box.script(R"sh(mkdir -p data rootfs/x/chosen
    ln -s /x/chosen/link rootfs/vol; ln -s /x rootfs/x/chosen/link
    oci run a 2>&1 | grep -o 'read-only file system'; ls data)sh"),
               "read-only file system\n");
}

Test(mounts, no_mount_point_is_made_in_a_read_only_source_or_by_a_symlink_of_the_images) {
  Box box;
  box.runs("true").add("/mounts", bind_mount("data", "/b", "bind,ro"));
  box.add("/mounts", R"({"destination": "/b/asked", "type": "tmpfs"})")
      .add("/mounts", R"({"destination": "/link", "type": "tmpfs"})");
  expect_equal(box.script(R"sh(mkdir data; ln -s /b/planted rootfs/link
    try() { oci run a 2>&1 | grep -o 'make .*'; ls data; }
    mount --bind -o ro data data; try; umount data; try)sh"),
               "make /b/asked: read-only file system\n"
               "make /b/planted: read-only file system\nasked\n");
}

Test(mounts, a_bind_takes_the_place_of_a_device_node) {
  Box box;
  box.dir().write("file", "plain\n");
  box.add("/linux/devices", R"({"path": "/dev/listed", "type": "c", "major": 1, "minor": 3})");
  box.add("/mounts", bind_mount("/dev/urandom", "/dev/random", "bind"))
      .add("/mounts", bind_mount("file", "/dev/listed", "bind"));
  box.add("/mounts", bind_mount("file", "/link", "bind")).script("ln -s /dev/null rootfs/link");
  const char* look = "stat -c %t:%T /dev/random /dev/null; cat /dev/listed";
  expect_equal(box.run(look), "1:9\n1:3\nplain\n");
  expect_equal(box.with_user_namespace().run(look), "1:9\n1:3\nplain\n");
}

Test(user_namespace, reaches_a_root_and_sources_in_anothers_private_folder) {
  Box box;
  box.dir().write("home/data/file", "hello\n");
  box.with_user_namespace().patch(R"({"root": {"path": "home/rootfs"}})");
  box.add("/mounts", bind_mount("home/data", "/data", "bind"));
  expect_equal(
      box.runs("cat /data/file").script("mv rootfs home; chown 7 home; chmod 700 home; oci run a"),
      "hello\n");
}

Test(user_namespace, cannot_make_writable_what_the_host_mounted_read_only) {
  Box box;
  box.with_user_namespace().add("/mounts", bind_mount("home/data", "/plain", "bind"));
  box.add("/mounts", bind_mount("home/data", "/mapped", "bind,idmap"));
  expect_equal(box.script(R"sh(
    mkdir -p home/data; mount --bind -o ro home/data home/data; chown 7 home; chmod 700 home; oci run -d a
    oci exec -c CAP_SYS_ADMIN a sh -c 'for d in /dev/shm /plain /mapped; do
      mount -o remount,bind,rw $d 2>/dev/null && echo $d; done')sh"),
               "/dev/shm\n");
}

Test(user_namespace, a_source_may_be_an_earlier_mount) {
  Box box;
  box.dir().write("data/file", "hello\n");
  box.with_user_namespace().add("/mounts", bind_mount("data", "/first", "bind"));
  box.add("/mounts", bind_mount("rootfs/first", "/plain", "bind"))
      .add("/mounts", bind_mount("rootfs/first", "/mapped", "bind,idmap"));
  expect_equal(box.run("cat /plain/file /mapped/file"), "hello\nhello\n");
}

Test(user_namespace, devices_have_their_own_names_modes_and_owners) {
  Box box;
  box.with_user_namespace().patch(R"({"process": {"terminal": true}, "linux": {"devices": [
    {"path": "/dev/sub/nothing", "type": "c", "major": 1, "minor": 5, "fileMode": 438, "uid": 7, "gid": 8},
    {"path": "/dev/ptmx", "type": "c", "major": 5, "minor": 2}]}})");
  expect_equal(
      box.run("cd /dev; stat -c '%a %u:%g' sub/nothing; head -c 3 sub/nothing | wc -c; : <ptmx"),
      "666 7:8\n3\n");
}

Test(user_namespace, sees_the_namespaces_that_it_joins_but_does_not_own) {
  Box box;
  box.script("cp config.json first.json");
  box.with_user_namespace().runs("cat /proc/1/comm; ls /sys/class/net; stat -fc %t /dev/mqueue");
  expect_equal(box.script(R"sh(
    mkdir -p rootfs/{proc,dev,sys}; oci run -d --config first.json --pid-file pid a
    sed -Ei "s#\{\"type\":\"(pid|ipc)\"#&,\"path\":\"/proc/$(<pid)/ns/\1\"#g
             s#\{\"type\":\"network\"#&,\"path\":\"/proc/$(<pid)/ns/net\"#" config.json
    oci run b)sh"),
               "sleep\nlo\n19800202\n");
}

Test(user_namespace, on_the_hosts_network_has_its_sys_read_only_and_without_its_cgroups) {
  Box box;
  box.patch(R"({"hostname": null, "linux": {"namespaces": [{"type": "mount"}, {"type": "pid"}]},
    "mounts": [{"destination": "/proc", "type": "proc"}, {"destination": "/dev", "type": "tmpfs"},
               {"destination": "/sys", "type": "sysfs", "options": ["ro"]}]})");
  expect_equal(
      box.with_user_namespace().run(
          "ls -d /sys/class/net/lo; ls /sys/fs/cgroup; grep ' /sys' /proc/mounts | grep -v ' ro,'"),
      "/sys/class/net/lo\n");
}

Test(user_namespace, gets_no_proc_of_a_pid_namespace_that_it_only_inherits) {
  Box box;
  box.patch(R"({"hostname": null, "linux": {"namespaces": [{"type": "mount"}]}})");
  expect_contains(box.with_user_namespace().runs("true").refusal(),
                  "/proc: mount proc: operation not permitted");
}

Test(user_namespace, may_have_a_higher_priority_and_a_domain_name_by_sysctl) {
  Box box;
  box.with_user_namespace().patch(
      R"({"process": {"scheduler": {"policy": "SCHED_OTHER", "nice": -3}},
    "linux": {"sysctl": {"kernel.domainname": "example"}}})");
  expect_equal(box.run("cut -d' ' -f19 /proc/1/stat; cat /proc/sys/kernel/domainname"),
               "-3\nexample\n");
}

Test(mounts, a_bind_may_copy_a_symlink_or_take_either_end_as_it_is) {
  Box box;
  box.dir().write("file", "bound\n");
  box.dir().write("rootfs/target", "the image's\n");
  box.add("/mounts", bind_mount("link", "/copied", "bind,copy-symlink"))
      .add("/mounts", bind_mount("link", "/mounted", "bind,src-nofollow"))
      .add("/mounts", bind_mount("file", "/link", "bind,dest-nofollow"));
  box.runs("readlink /copied; readlink /mounted; cat /link /target");
  expect_equal(
      box.script("ln -s file link; ln -s target rootfs/link; oci run a >/dev/null; oci run a"),
      "file\nfile\nbound\nthe image's\n");
}

Test(mounts, id_maps_may_be_in_the_option) {
  Box box;
  box.dir().write("data/file", "");
  box.add("/mounts", bind_mount("data", "/d", "bind,idmap=uids=5-9-1#0-70-1;gids=0-80-1"));
  expect_equal(box.run("stat -c %u:%g /d/file"), "70:80\n");
  box.add("/mounts", bind_mount("data", "/e", "bind,idmap=uids=@0-1-1;gids=0-1-1"));
  expect_contains(box.refusal(), "must be like idmap=uids=");
}

Test(user_namespace, may_bind_a_mount_without_those_beneath_it_unless_it_is_read_only) {
  Box box;
  box.dir().write("data/sub/under", "");
  box.with_user_namespace().runs("ls /d/sub").add("/mounts", bind_mount("data", "/d", "bind"));
  expect_equal(box.script(R"sh(mount --bind data data; mount -t tmpfs none data/sub; oci run a
    mount -o remount,bind,ro data; oci run a 2>&1 | grep -o 'invalid argument')sh"),
               "under\ninvalid argument\n");
}

Test(user_namespace, with_no_maps_has_the_caller_as_its_only_user) {
  Box box;
  box.add("/linux/namespaces", R"({"type": "user"})");
  box.patch(R"({"mounts": [{"destination": "/proc", "type": "proc"}]})");
  expect_equal(box.run("cat /proc/1/[ug]id_map | xargs"), "0 0 1 0 0 1\n");
}
