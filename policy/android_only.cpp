#include "policy/android_only.h"

#include <algorithm>

#include "base/text.h"

namespace brood::android_only {
namespace {

constexpr std::string_view kOptions =
    "console file gentle_kill interface keycodes reboot_on_failure shared_kallsyms shutdown "
    "sigstop stdio_to_kmsg task_profiles updatable";

constexpr std::string_view kCommands =
    "bootchart chmod chown class_reset_post_data class_start_post_data copy copy_per_line "
    "domainname enter_default_mount_ns hostname ifup init_user0 insmod installkey "
    "interface_restart interface_start interface_stop load_exports load_persist_props "
    "load_system_props loglevel mark_post_data mount mount_all perform_apex_config readahead "
    "remount_userdata restorecon restorecon_recursive rm rmdir setrlimit swapoff swapon_all "
    "symlink sysclktz umount umount_all update_linker_config verity_update_state wait "
    "wait_for_prop";

constexpr std::string_view kAccounts =
    "audioserver bluetooth cache camera cameraserver drm drmrpc everybody graphics inet install "
    "keystore log logd media media_rw mediadrm net_admin net_bt net_bt_admin net_bw_acct net_raw "
    "package_info radio readproc readtracefs reserved_disk sdcard_r sdcard_rw shell system uhid "
    "wakelock webview_zygote wifi";

constexpr std::string_view kFolders =
    "/acct/ /apex/ /dev/cpuctl/ /dev/cpuset/ /dev/stune/ /odm/ /product/ /sys/android_power/ "
    "/sys/fs/cgroup/stune/ /sys/power/wake_lock /system/ /system_ext/ /vendor/";

bool lists(std::string_view list, std::string_view word) {
  return std::ranges::count(split(list, ' '), word) != 0;
}

}  // namespace

bool is_option(std::string_view keyword) { return lists(kOptions, keyword); }
bool is_command(std::string_view keyword) { return lists(kCommands, keyword); }
bool is_account(std::string_view name) { return lists(kAccounts, name); }

bool is_path(std::string_view path) {
  return std::ranges::any_of(split(kFolders, ' '),
                             [&](std::string_view folder) { return path.starts_with(folder); });
}

}  // namespace brood::android_only
