// A libFuzzer target for each of Brood's parsers. BROOD_FUZZ names the one to run. Besides crashes,
// they look for a value that does not read back as itself, or that breaks a rule.

#include <linux/seccomp.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/log.h"
#include "base/text.h"
#include "base/text_file.h"
#include "policy/added_preloads.h"
#include "policy/config.h"
#include "policy/options.h"
#include "policy/seccomp/seccomp.h"
#include "shim/daemon/plan/image.h"
#include "shim/daemon/pool/scrutiny.h"
#include "shim/daemon/state/zygote_records.h"
#include "shim/oci/config.h"
#include "shim/oci/payload.h"
#include "shim/protocol/android.h"
#include "shim/protocol/request.h"
#include "shim/sandbox/outbound.h"

namespace brood::fuzz {
namespace {

void require(bool holds, std::string_view what) {
  if (holds) return;
  log("not true: {}", what);
  abort();
}

void rc(std::string_view bytes) {
  Result<std::string> text = decode_text(bytes, "f.rc");
  Result<std::vector<RcLine>> lines = split_rc(text.value_or(""), "f.rc");
  if (!text || !lines) return;
  // These would have it read whatever file of the host's it thought of.
  auto names_a_file = [](const RcLine& line) {
    return line.words[0] == "import" || line.words[0] == "preload-list";
  };
  if (std::any_of(lines->begin(), lines->end(), names_a_file)) return;
  Result<Config> config = parse_config(*text, "f.rc", "/folder");
  require(config || config.error().message.starts_with("f.rc:"), "an error has its line");
}

void request(std::string_view line) {
  protocol::Request first = protocol::parse_request(line);
  if (!first.operation) return;
  std::string written = protocol::request_line(*first.operation);
  protocol::Request second = protocol::parse_request(written);
  require(second.operation && protocol::request_line(*second.operation) == written, written);
}

void android(std::string_view stream) {
  Result<std::optional<size_t>> size = protocol::android::measure_request(stream);
  if (!size || !*size) return;
  require(**size <= stream.size(), "a request lies within the stream");
  (void)protocol::android::parse_request(stream.substr(0, **size));
}

// "NAME VALUE"
void option(std::string_view line) {
  size_t space = line.find(' ');
  const Option* chosen = find_option(line.substr(0, space));
  if (chosen == nullptr || space == std::string_view::npos) return;
  Description first;
  if (!set_option(first, *chosen, line.substr(space + 1), "/folder")) return;
  Description second;
  std::string shown = chosen->show(first).at(0);
  require(set_option(second, *chosen, shown, "") && first == second, shown);
}

void profile(std::string_view text) {
  Result<Json> parsed = parse_json(text);
  if (!parsed) return;
  Result<seccomp::Filter> filter = seccomp::compile_json(*parsed, "profile", {});
  require(!filter || !filter->program.empty(), "a filter has a program");
}

void oci_config(std::string_view bytes) {
  Fd file(memfd_create("config.json", MFD_CLOEXEC));
  require(write_all(file.get(), bytes).has_value(), "the config was written");
  Result<oci::Config> config =
      oci::read_config(fmt::format("/proc/self/fd/{}", file.get()), "/bundle");
  if (!config) return;
  Capabilities held;
  if (config->process && config->process->capabilities) {
    held = config->process->capabilities->bounding;
  }
  Result<std::optional<sandbox::FilterProgram>> filter = oci::compile_filter(*config, held);
  if (!filter || !*filter) return;
  size_t length = (*filter)->code.size();
  require(length > 0 && length <= BPF_MAXINSNS, "a filter has a program that the kernel takes");
  bool has_listener = ((*filter)->flags & SECCOMP_FILTER_FLAG_NEW_LISTENER) != 0;
  require(!has_listener || !config->listener_path.empty(), "a listener has somewhere to go");
}

void passwd(std::string_view text) {
  for (uid_t uid : {0, 1000}) {
    std::string home = oci::home_in_passwd(text, uid);
    require(home.find_first_of(":\n") == std::string::npos, "a home is one field");
  }
}

// A bundle with no config.json yet, and a link that leads out of it.
class Bundle {
 public:
  Bundle() {
    std::string name = std::filesystem::temp_directory_path() / "brood-fuzz-XXXXXX";
    require(mkdtemp(name.data()) != nullptr, "the bundle was made");
    path_ = std::filesystem::canonical(name);
    std::filesystem::create_directory(path_ / "rootfs");
    std::filesystem::create_directory_symlink("..", path_ / "out");
  }
  Bundle(const Bundle&) = delete;
  Bundle& operator=(const Bundle&) = delete;
  ~Bundle() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  const std::filesystem::path& path() const { return path_; }

 private:
  std::filesystem::path path_;
};

void image_config(std::string_view bytes) {
  static const Bundle bundle;
  std::filesystem::remove(bundle.path() / "config.json");  // truncating it would wait for the disk
  std::ofstream(bundle.path() / "config.json") << bytes;
  Result<std::string> root = plan::find_rootfs(bundle.path());
  require(!root || std::filesystem::equivalent(*root, bundle.path()) ||
              std::filesystem::equivalent(*root, bundle.path() / "rootfs"),
          "the root lies within the bundle");
  Result<plan::Image> image = plan::Image::open(bundle.path());
  if (!image) return;
  for (const std::string& entry : image->environment()) {
    require(entry.find('=') != std::string::npos && entry.find('\0') == std::string::npos, entry);
    require(!entry.starts_with("HOME=") && !entry.starts_with("BROOD_"), entry);
  }
}

// The rules of docs/network.md, stated again by offset in the frame, must give the same answers.
void frame(std::string_view bytes) {
  namespace outbound = sandbox::outbound;
  outbound::Frame sent(reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size());
  auto number = [&](size_t offset, size_t width) {
    uint32_t value = 0;
    for (size_t i = offset; i < offset + width; ++i) {
      value = value << 8 | (i < sent.size() ? sent[i] : 0);
    }
    return value;
  };
  bool is_arp = number(12, 2) == 0x0806;
  bool is_plain_ipv4 = sent.size() >= 34 && number(12, 2) == 0x0800 && number(14, 1) == 0x45;
  bool has_more_fragments = (number(20, 2) & 0x2000) != 0;
  bool is_first_fragment = (number(20, 2) & 0x1FFF) == 0;
  bool is_tcp = number(23, 1) == 6;
  bool is_udp = number(23, 1) == 17;
  bool is_to_the_host = number(30, 1) == 0 || number(30, 1) == 127 || number(30, 1) >= 224 ||
                        number(30, 2) == 0xA9FE || number(30, 3) == 0xC00000;
  bool is_query = number(30, 4) == outbound::kResolver && (is_tcp || is_udp) &&
                  number(36, 2) == 53 && is_first_fragment && !has_more_fragments;
  bool is_allowed = is_arp || (is_plain_ipv4 && (is_query || !is_to_the_host));
  require(outbound::may_leave(sent) == is_allowed, "a frame leaves just if the rules allow it");

  std::optional<outbound::Endpoint> sender = outbound::datagram_sender(sent);
  require(sender.has_value() == (is_plain_ipv4 && is_udp && is_first_fragment),
          "only the start of a datagram has a sender");
  require(!sender || (sender->address == number(26, 4) && sender->port == number(34, 2)),
          "the sender is the frame's source");
}

void zygote_record(std::string_view text) {
  Result<state::ZygoteRecord> record = state::parse_zygote_record("app", text);
  require(!record || state::zygote_record_text(*record) == text, "a record has one spelling");
  state::ZygoteRecord given{"app", "py", {std::string(text)}};
  require(!check_added_preloads(given.preload) ||
              state::parse_zygote_record("app", state::zygote_record_text(given)) == given,
          "an entry stays one entry");
}

void require_tame(const std::string& text) {
  require(text.size() < 10'000 && printable(text, kWhole) == text,
          "a stranger's text is safe to show");
}

// What an owned zygote or its spare sends, with as many descriptors as the first byte says. Each of
// them is a pipe, which no honest message has.
template <class Message>
std::optional<Message> vetted(std::string_view bytes, Result<> (*vet)(Message&)) {
  if (bytes.empty()) return std::nullopt;
  auto [near, far] = make_socket_pair(SOCK_SEQPACKET).value();
  Pipe pipe = make_pipe().value();
  std::vector<int> fds(bytes[0] & 3, pipe.read.get());
  require(send_with_fds(far.get(), bytes.substr(1), fds).has_value(), "the message was sent");
  std::optional<Message> message =
      Channel<Message, Message>(std::move(near)).receive().value_or(std::nullopt);
  if (!message || !vet(*message)) return std::nullopt;
  require(fds.empty(), "no descriptor of another kind gets through");
  return message;
}

void owned_zygote(std::string_view bytes) {
  std::optional<message::FromZygote> news = vetted(bytes, pool::vet_zygote);
  if (!news) return;
  std::visit(Overloaded{[](const message::Failed& failed) { require_tame(failed.cause); },
                        [](const message::Unclean& unclean) { require_tame(unclean.cause); },
                        [](const message::Warning& warning) { require_tame(warning.text); },
                        [](const message::Preloading&) {},
                        [](const message::Preloaded& preloaded) {
                          require(preloaded.shared_paths.empty(), "it names no file of the host's");
                          for (const message::Loss& loss : preloaded.losses)
                            require_tame(loss.text);
                        },
                        [](const auto&) { require(false, "it says nothing of processes"); }},
             *news);
}

void owned_spare(std::string_view bytes) {
  std::optional<message::FromSpare> news = vetted(bytes, pool::vet_spare);
  if (!news) return;
  if (const auto* failed = std::get_if<message::Failed>(&*news)) require_tame(failed->cause);
  if (const auto* cold = std::get_if<message::Cold>(&*news)) require_tame(cold->reason);
}

using Target = void (*)(std::string_view);

Target chosen_target() {
  constexpr std::pair<std::string_view, Target> kTargets[] = {
      {"rc", rc},
      {"owned-zygote", owned_zygote},
      {"owned-spare", owned_spare},
      {"request", request},
      {"android", android},
      {"option", option},
      {"profile", profile},
      {"oci", oci_config},
      {"frame", frame},
      {"image", image_config},
      {"passwd", passwd},
      {"zygote-record", zygote_record},
  };
  const char* wanted = getenv("BROOD_FUZZ");
  for (auto [name, target] : kTargets) {
    if (wanted != nullptr && name == wanted) return target;
  }
  log("set BROOD_FUZZ to the name of a folder in tests/fuzz/seeds");
  exit(2);
}

}  // namespace
}  // namespace brood::fuzz

extern "C" __attribute__((visibility("default"))) int LLVMFuzzerTestOneInput(const char* data,
                                                                             size_t size) {
  static const brood::fuzz::Target target = brood::fuzz::chosen_target();
  target({data, size});
  return 0;
}
