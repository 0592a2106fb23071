// A job finds what packages install outside /usr, and nothing that was written on the host.

#include "tests/support/site.h"

namespace brood::test {
namespace {

// A host with a package database of its own, on which dpkg installs two packages.
constexpr const char* kHost =
    R"sh(set -e; umask 022; cd "$1"; PATH=$2:$PATH; export BROOD_STATE=$PWD/state
mkdir layers; mount -t tmpfs none layers
for top in etc usr; do
  mkdir layers/$top layers/$top.work
  mount -t overlay -o lowerdir=/$top,upperdir=layers/$top,workdir=layers/$top.work none /$top
done
mount -t tmpfs -o mode=755 none /var; mount -t tmpfs -o mode=755 none /run
mkdir -p /var/lib/dpkg /var/lib/ucf /var/log; touch /var/lib/dpkg/status

put() { mkdir -p "$(dirname "$1")"; echo "$2" >"$1"; }
install_package() {
  put $1/DEBIAN/control "Package: $1
Section: $2
Version: 1
Architecture: all
Maintainer: none
Description: none"
  (cd $1; find etc -type f -printf '/%p\n' >DEBIAN/conffiles)
  { dpkg-deb -Znone -b $1 && dpkg --force-unsafe-io -i $1.deb; } >>log 2>&1 || cat log
}
put tool/etc/tool/main.conf stock
put 'tool/etc/tool/parts.d/a b' part
put tool/etc/tool/login.conf user=nobody
put tool/usr/share/tool/template templated
put tool/var/lib/tool/index index
ln -s /var/lib/tool/index tool/usr/share/tool/index
ln -s '../tool/parts.d/a b' tool/etc/tool/chosen
put tool/DEBIAN/postinst '#!/bin/sh
for name in copied filled; do cp /usr/share/tool/template /etc/tool/$name; ucfr tool /etc/tool/$name; done'
chmod +x tool/DEBIAN/postinst
install_package tool text
put warden/etc/warden.conf stock
install_package warden admin
)sh";

std::string on_a_host(const std::string& script) {
  TempDir folder;
  Finished done = Command({"unshare", "--mount", "--propagation", "private", "sh", "-c",
                           kHost + script, "sh", folder.path(), built("bin")})
                      .finish();
  return done.out + done.err;
}

}  // namespace

Test(installed_data, a_program_finds_its_settings_and_its_data) {
  expect_equal(on_a_host(R"(
    brood run -- cat /etc/tool/main.conf /etc/tool/chosen /etc/tool/copied /usr/share/tool/index
    brood run -- find -L /etc/tool /var/lib -writable)"),
               "stock\npart\ntemplated\nindex\n");
}

Test(installed_data, nothing_shows_that_was_written_on_the_host_though_all_may_read_it) {
  expect_equal(on_a_host(R"(
    for file in /etc/tool/login.conf /etc/tool/filled /etc/tool/new.conf /etc/SECRET.conf; do
      echo SECRET >>$file
    done
    ln -s /etc/SECRET.conf /etc/tool/link
    ln -s /etc/SECRET.conf /usr/share/tool/link
    chmod 700 /etc/tool/parts.d
    for name in unlinked owned closed; do put /var/lib/$name/file SECRET; mkdir /usr/share/$name; done
    for name in owned closed; do ln -s /var/lib/$name /usr/share/$name/data; done
    chown 1 /var/lib/owned/file
    install -m 600 /dev/null /var/lib/closed/key
    brood run -- sh -c 'ls /etc/tool/ /var/lib; ls /etc | grep warden; ! grep -rs SECRET /etc/.stock /var'
    echo SECRET >>/etc/tool/main.conf
    brood run -- cat /etc/tool/main.conf)"),
               "/etc/tool/:\ncopied\nmain.conf\n\n/var/lib:\ntool\nstock\n");
}

Test(installed_data, a_folder_stops_showing_once_it_holds_something_private) {
  expect_equal(on_a_host(R"(brood run -- cat /var/lib/tool/index
    install -m 600 /dev/null /var/lib/tool/key
    brood run -- test ! -e /var/lib/tool)"),
               "index\n");
}

Test(installed_data, binds_go_among_the_settings) {
  expect_equal(on_a_host(R"(put mine mine
    brood run --bind mine:/etc/tool/login.conf --bind mine:/etc/tool/parts.d/new --bind mine:/var/lib/tool/new \
      -- cat /etc/tool/login.conf /etc/tool/parts.d/new '/etc/tool/parts.d/a b' /etc/tool/main.conf /var/lib/tool/new)"),
               "mine\nmine\npart\nstock\nmine\n");
}

Test(installed_data, follows_the_packages_but_stays_whole_for_a_job_that_is_running) {
  expect_equal(on_a_host(R"(mkfifo go up
    brood run -- sh -c 'echo up; read go; cat /etc/tool/main.conf' <go >up &
    exec 3>go 4<up; read up <&4
    put later/etc/later.conf later; install_package later text
    brood run -- cat /etc/later.conf
    echo >&3; cat <&4; wait
    dpkg --purge later >>log
    brood run -- test ! -e /etc/later.conf
    ls /run/brood-cache | wc -l)"),
               "later\nstock\n1\n");
}

Test(installed_data, a_cache_that_others_can_write_is_not_used_and_jobs_run_without_one) {
  expect_equal(on_a_host(R"(mkdir -m 777 /run/brood-cache /run/tmp; unset XDG_RUNTIME_DIR
    mkdir -p /run/tmp/brood-cache-0; chown 1 /run/tmp/brood-cache-0
    mount --rbind "$2/.." /mnt; PATH=/mnt/bin:$PATH; BROOD_STATE=/run/state; cd /; mount --bind /run/tmp /tmp
    brood run -- test ! -e /etc/tool
    brood run --explain -- true | grep -o 'another user can write to [^;]*' | cut -d' ' -f6)"),
               "/run/brood-cache\n/tmp/brood-cache-0\n");
}

}  // namespace brood::test
