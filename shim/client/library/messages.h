// libbrood's side of the JSON protocol. Options travel as text, unchecked, so that this library can
// ask a newer daemon for options that it has never heard of.
#pragma once

#include <brood/brood.h>

#include <array>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"

struct brood_request {
  std::vector<std::string> argv;
  std::optional<std::string> zygote;
  std::optional<std::string> tenant;
  std::map<std::string, std::vector<std::string>> options;
  std::optional<std::string> input;  // at most one of these two
  std::optional<std::array<int, 3>> stdio;
};

namespace brood::libbrood {

struct TenantRequest {
  const char* op = nullptr;
  std::optional<std::string> tenant;
  std::optional<std::string> name;
  std::optional<std::string> parent;
  std::vector<std::string> preload;
};

// An entry of a result's `zygotes`, and the text that its members point to.
struct OwnedZygote : brood_owned_zygote {
  OwnedZygote() : brood_owned_zygote{} {}
  OwnedZygote(const OwnedZygote&) = delete;
  OwnedZygote& operator=(const OwnedZygote&) = delete;

  std::list<std::string> texts;
  std::vector<const char*> preload_array;
};

// A result, and the text that its members point to.
struct Outcome : brood_result {
  Outcome() : brood_result{} {}
  Outcome(const Outcome&) = delete;
  Outcome& operator=(const Outcome&) = delete;

  std::string verdict_text, id_text, message_text, syscall_text, out_bytes, err_bytes;
  std::string cold_reason_text;
  std::list<OwnedZygote> zygote_list;
  std::vector<const brood_owned_zygote*> zygote_array;
};

struct Reply {
  enum Kind : uint8_t { kStarted, kFinished, kAnswered, kError, kOther };
  Kind kind = kOther;
  int64_t tag = 0;                   // 0 if it has none
  std::unique_ptr<Outcome> outcome;  // with kFinished, kAnswered and kError
};

std::string run_line(const brood_request& request, int64_t tag);
std::string tenant_line(const TenantRequest& request, int64_t tag);
std::string kill_line(int64_t tag, int signal);
Result<Reply> parse_reply(std::string_view line);

// For a job that the daemon gave no verdict.
std::unique_ptr<Outcome> failed_outcome(brood_verdict verdict, std::string message);

}  // namespace brood::libbrood
