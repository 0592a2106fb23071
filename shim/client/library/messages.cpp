#include "shim/client/library/messages.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/base64.h"
#include "base/json.h"
#include "base/text.h"
#include "shim/protocol/reply.h"

namespace brood::libbrood {
namespace {

// In the order of enum brood_verdict.
constexpr std::string_view kVerdicts[] = {"ok",        "exit",   "signal",  "timeout",
                                          "cpu-time",  "memory", "output",  "seccomp",
                                          "cancelled", "error",  "refused", "busy"};

Json encode(const std::string& bytes) {
  if (is_utf8(bytes)) return bytes;
  return {{"base64", to_base64(bytes)}};
}

Json encode_each(const std::vector<std::string>& words) {
  Json list = Json::array();
  for (const std::string& word : words) list.push_back(encode(word));
  return list;
}

std::string text(const Json& reply, const std::string& name) {
  auto member = reply.find(name);
  return member != reply.end() && member->is_string() ? member->get<std::string>() : "";
}

template <class T>
T number(const Json& reply, const char* name) {
  auto member = reply.find(name);
  return member != reply.end() && member->is_number_integer() ? member->get<T>() : 0;
}

Result<std::string> stream(const Json& reply, const std::string& name) {
  if (!reply.contains(name + "_base64")) return text(reply, name);
  std::optional<std::string> bytes = from_base64(text(reply, name + "_base64"));
  if (!bytes) return fail("{} is not valid base64", name);
  return *std::move(bytes);
}

void point_at_text(Outcome& outcome) {
  outcome.verdict_name = outcome.verdict_text.c_str();
  outcome.id = outcome.id_text.c_str();
  outcome.message = outcome.message_text.c_str();
  outcome.syscall = outcome.syscall_text.c_str();
  outcome.cold_reason = outcome.cold_reason_text.c_str();
  outcome.out = outcome.out_bytes.c_str();
  outcome.out_size = outcome.out_bytes.size();
  outcome.err = outcome.err_bytes.c_str();
  outcome.err_size = outcome.err_bytes.size();
  for (const OwnedZygote& zygote : outcome.zygote_list) outcome.zygote_array.push_back(&zygote);
  outcome.zygote_array.push_back(nullptr);
  outcome.zygotes = outcome.zygote_array.data();
}

void parse_zygote(const Json& entry, OwnedZygote& zygote) {
  auto keep = [&](std::string kept) { return zygote.texts.emplace_back(std::move(kept)).c_str(); };
  zygote.name = keep(text(entry, "name"));
  zygote.parent = keep(text(entry, "parent"));
  zygote.state = keep(text(entry, "state"));
  zygote.failure = keep(text(entry, "failure"));
  zygote.output = keep(text(entry, "output"));
  zygote.added = entry.contains("added") && entry["added"] == true;
  if (entry.contains("preload")) {
    for (const Json& item : entry["preload"]) {
      if (item.is_string()) zygote.preload_array.push_back(keep(item.get<std::string>()));
    }
  }
  zygote.preload_array.push_back(nullptr);
  zygote.preload = zygote.preload_array.data();
}

std::unique_ptr<Outcome> parse_answer(const Json& reply) {
  auto outcome = std::make_unique<Outcome>();
  outcome->verdict = BROOD_OK;
  outcome->verdict_text = kVerdicts[BROOD_OK];
  outcome->err_bytes = text(reply, "output");
  if (reply.contains("zygotes")) {
    for (const Json& entry : reply["zygotes"])
      parse_zygote(entry, outcome->zygote_list.emplace_back());
  }
  point_at_text(*outcome);
  return outcome;
}

Result<std::unique_ptr<Outcome>> parse_finished(const Json& reply) {
  auto outcome = std::make_unique<Outcome>();
  outcome->verdict_text = text(reply, "verdict");
  const auto* known = std::ranges::find(kVerdicts, outcome->verdict_text);
  outcome->verdict =
      known == std::end(kVerdicts) ? BROOD_ERROR : static_cast<brood_verdict>(known - kVerdicts);
  outcome->exit_code = number<int>(reply, "exit_code");
  outcome->signal = number<int>(reply, "signal");
  outcome->warm = reply.contains("warm") && reply["warm"] == true;
  outcome->preloaded = reply.contains("preloaded") && reply["preloaded"] == true;
  outcome->cold_reason_text = text(reply, "cold_reason");
  outcome->wall_us = number<uint64_t>(reply, "wall_us");
  outcome->cpu_us = number<uint64_t>(reply, "cpu_us");
  outcome->queued_us = number<uint64_t>(reply, "queued_us");
  outcome->memory_peak_bytes = number<uint64_t>(reply, "memory_peak_bytes");
  outcome->id_text = text(reply, "id");
  outcome->message_text = text(reply, "message");
  outcome->syscall_text = text(reply, "syscall");
  outcome->out_bytes = TRY(stream(reply, "stdout"));
  outcome->err_bytes = TRY(stream(reply, "stderr"));
  point_at_text(*outcome);
  return outcome;
}

}  // namespace

std::string run_line(const brood_request& request, int64_t tag) {
  Json line = {{"op", "run"}, {"tag", tag}, {"argv", encode_each(request.argv)}};
  if (request.zygote) line["zygote"] = encode(*request.zygote);
  if (request.tenant) line["tenant"] = encode(*request.tenant);
  for (const auto& [name, values] : request.options) {
    line["options"][name] = values.size() == 1 ? encode(values[0]) : encode_each(values);
  }
  // Base64 even for text, so that how much input fits does not depend on what it holds.
  if (request.input) line.update({{"capture", true}, {"stdin_base64", to_base64(*request.input)}});
  return json_text(line) + '\n';
}

std::string tenant_line(const TenantRequest& request, int64_t tag) {
  Json line = {{"op", request.op}, {"tag", tag}};
  if (request.tenant) line["tenant"] = encode(*request.tenant);
  if (request.name) line["name"] = encode(*request.name);
  if (request.parent) line["parent"] = encode(*request.parent);
  if (!request.preload.empty()) line["preload"] = encode_each(request.preload);
  return json_text(line) + '\n';
}

std::string kill_line(int64_t tag, int signal) {
  return json_text({{"op", "kill"}, {"tag", tag}, {"signal", signal}}) + '\n';
}

Result<Reply> parse_reply(std::string_view line) {
  Json members = TRY(parse_json(line));
  std::string event = text(members, "event");
  if (event.empty()) return fail("it names no event");
  Reply reply{.tag = number<int64_t>(members, "tag")};
  if (event == "started") {
    reply.kind = Reply::kStarted;
  } else if (event == "finished") {
    reply.kind = Reply::kFinished;
    reply.outcome = TRY(parse_finished(members));
  } else if (event == "done" || event == "zygotes") {
    reply.kind = Reply::kAnswered;
    reply.outcome = parse_answer(members);
  } else if (event == "error") {
    reply.kind = Reply::kError;
    reply.outcome = failed_outcome(members["busy"] == true ? BROOD_BUSY : BROOD_REFUSED,
                                   text(members, "message"));
  }
  return reply;
}

std::unique_ptr<Outcome> failed_outcome(brood_verdict verdict, std::string message) {
  auto outcome = std::make_unique<Outcome>();
  outcome->verdict = verdict;
  outcome->verdict_text = kVerdicts[verdict];
  outcome->exit_code = protocol::kExitBroodFailed;
  outcome->message_text = std::move(message);
  point_at_text(*outcome);
  return outcome;
}

}  // namespace brood::libbrood
