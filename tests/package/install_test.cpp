// What `make install`, `make package` and pip give a user. All of it comes from the build tree that
// is there, and nothing is installed outside a scratch folder.

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

constexpr const char* kSource = BROOD_SOURCE_DIR;

// Runs a script in the site's folder, with $source and $build set.
std::string in(const TempDir& site, const std::string& script) {
  return shell(
      fmt::format("source='{}' build='{}'; cd '{}'\n{}", kSource, built(""), site.path(), script));
}

void install(const TempDir& site) { in(site, R"(cmake --install "$build" --prefix "$PWD/usr")"); }

// The daemon of the copy in usr/, in a mount namespace that has no checkout and no build tree.
class InstalledDaemon {
 public:
  InstalledDaemon(const Site& site, const std::string& config)
      : daemon_({"unshare", "--mount", "--propagation", "private", "sh", "-ec",
                 R"(mount -t tmpfs none "$1"; mount -t tmpfs none "$2"; shift 2; exec "$@" 2>&1)",
                 "sh", built(""), kSource, site.path("usr/bin/brood"), "serve",
                 site.write("site.rc", config), "--socket", site.socket(), "--state",
                 site.path("state")}) {
    while (daemon_.read_line().find("ready on") == std::string::npos) {
    }
  }
  ~InstalledDaemon() {
    daemon_.signal(SIGTERM);
    daemon_.finish();
  }

 private:
  Command daemon_;
};

}  // namespace

Test(install, honours_prefix_and_destdir_and_keeps_an_edited_config) {
  TempDir site;
  // -o: the build is done, and other tests are running its programs.
  std::string make =
      R"(umask 077; make -C "$source" -o all install BUILD="$build" PREFIX='/opt/a b' DESTDIR="$PWD")";
  in(site, make);
  expect_equal(in(site, "ls"), "opt\n");
  expect_equal(in(site, "find opt ! -type l ! -perm -o=r -o -type d ! -perm -o=x"), "");
  // Under `make test-sanitized`, the daemon names its source files for the sake of reports.
  expect_equal(in(site, R"(grep -rlZF -e "$PWD" -e "$source" -e "$build" opt |
                           xargs -0r grep -LF __asan_report || :)"),
               "");
  expect_contains(in(site, "cat opt/*/lib/systemd/system/brood.service"),
                  R"(ExecStart="/opt/a b/bin/brood" serve "/opt/a b/etc/brood/brood.rc")");

  std::string config = site.write("opt/a b/etc/brood/brood.rc", "tenant mine\n");
  in(site, make);
  expect_equal(must(read_file(config)), "tenant mine\n");
}

Test(install, an_outside_project_builds_with_cmake_and_with_pkg_config) {
  Site site;
  install(site);
  in(site, R"sh(
    cmake -S "$source/tests/package/outside" -B out -G Ninja -DCMAKE_PREFIX_PATH="$PWD/usr"
    cmake --build out >&2
    export PKG_CONFIG_PATH="$PWD/usr/lib/pkgconfig"
    for pair in caller:brood greeter:brood-zygote; do
      cc -std=c99 -Wall -Wpedantic -Werror "$source/tests/package/outside/${pair%:*}.c" \
        -o "${pair%:*}" $(pkg-config --cflags --libs "${pair#*:}") -Wl,-rpath,"$PWD/usr/lib"
    done)sh");
  InstalledDaemon daemon(site, "zygote greeter program ./out/greeter\n");
  expect_equal(in(site, "export BROOD_SOCKET=brood.sock; out/caller; ./caller"),
               "hello, C++\nhello, C\n");
}

Test(install, the_manual_and_completion_know_every_command_and_flag) {
  TempDir site;
  install(site);
  expect_equal(in(site, R"sh(
    for page in usr/share/man/man1/*; do groff -man -ww -z "$page" 2>&1; done
    for command in $(usr/bin/brood --help | sed -nE 's/^  ([a-z-]+)  .*/\1/p'); do
      groff -man -Tascii -P-cbou "usr/share/man/man1/brood-$command.1" >page
      usr/bin/brood "$command" --help | grep -oE -- '--[a-z_-]+' | while read -r flag; do
        grep -qe "$flag" page || echo "$command lacks $flag"
      done
    done)sh"),
               "");
  expect_contains(in(site, "MANWIDTH=200 man -M usr/share/man brood-run"),
                  "brood run --memory 64M --timeout 2s -- sh -c 'echo hello'");

  site.write("complete", R"sh(
    . usr/share/bash-completion/completions/brood
    COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
    _brood "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
    echo "${COMPREPLY[*]}")sh");
  auto complete = [&](const std::string& line) {
    return in(site, "bash complete usr/bin/" + line);
  };
  expect_equal(complete("brood lea"), "learn\n");
  expect_equal(complete("brood run --tenant a --cpu-t"), "--cpu-time\n");
  expect_equal(complete("brood run --storage ''"), "none read write\n");
  expect_equal(complete("brood run -- ls --mem"), "\n");
}

Test(install, the_debian_package_runs_a_warm_job_with_the_checkout_gone) {
  Site site;
  in(site, R"sh(dpkg -x "$("$source/shim/packaging/make-deb" "$build" .)" .)sh");
  std::string depends = in(site, "dpkg-deb --field *.deb Depends");
  for (const char* needed : {"libc6 (>=", "libseccomp2 (>=", "libcgroup2", "e2fsprogs"}) {
    expect_contains(depends, needed);
  }
  expect_equal(in(site, "dpkg-deb --info *.deb conffiles"),
               "/etc/brood/brood.rc\n/etc/containers/containers.conf.d/10-brood-oci.conf\n");
  expect_equal(in(site, "dpkg-deb --contents *.deb | grep -v ' root/root ' || :"), "");

  // With its examples switched on, the default config is a working one.
  InstalledDaemon daemon(site,
                         in(site, R"(sed -E 's/^#(zygote|tenant|    [a-z])/\1/' etc/brood/*)"));
  wait_for([&] { return site.zygote_figure("py", "spares") > 0; }, "a spare");
  expect_equal(in(site, R"sh(
    BROOD_SOCKET=brood.sock PYTHONPATH=usr/lib/python3/dist-packages /usr/bin/python3 -c '
import brood
print(brood.run(["-c", "print(6 * 7)"], zygote="py", tenant="web").warm)')sh"),
               "42\nTrue\n");
}

Test(install, pip_installs_the_python_client_from_git_and_from_a_wheel_with_no_index) {
  Site site;
  site.serve(fmt::format("zygote py python {}\n", kPython));
  // A repository of the files as they are now, committed or not.
  in(site, R"sh(
    mkdir repository
    (cd "$source" && cp -r --parents pyproject.toml CMakeLists.txt LICENSE shim/client "$OLDPWD/repository")
    git -C repository init -q
    git -C repository add .
    git -C repository -c user.name=test -c user.email=test@localhost commit -qm test
    pip="/usr/bin/python3 -m pip --isolated --no-cache-dir --disable-pip-version-check"
    $pip install --no-index --target from-git "git+file://$PWD/repository"
    wheel=$(cd repository && /usr/bin/python3 shim/client/python/build_backend.py "$OLDPWD")
    $pip install --no-index --target from-wheel "$wheel"
    rm -r repository)sh");
  for (const char* target : {"from-git", "from-wheel"}) {
    expect_equal(in(site, fmt::format(R"sh(
      cd {}; test -e brood/py.typed
      BROOD_SOCKET=../brood.sock /usr/bin/python3 -c '
import brood
print(brood.Executor("py").submit(lambda: 6 * 7).result())')sh",
                                      target)),
                 "42\n");
  }
}

}  // namespace brood::test
