// libbrood for C++17: owners for the objects of <brood/brood.h>, which says what each call does.
//
//     brood::client::Client client;
//     auto result = client.run(brood::client::Request({"sort"}).capture("b\na\n"));
//     if (result->verdict == BROOD_OK) std::cout << result.out();
//
// A call that fails throws std::runtime_error. A job that fails is a result like any other.
#pragma once

#include <brood/brood.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <climits>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace brood::client {
namespace detail {

template <auto kFree>
struct Free {
  template <class T>
  void operator()(T* object) const {
    kFree(object);
  }
};

template <class T>
T* checked(T* object) {
  if (object == nullptr) throw std::runtime_error(brood_error());
  return object;
}

inline int64_t checked(int64_t returned) {
  if (returned < 0) throw std::runtime_error(brood_error());
  return returned;
}

// C would see only the part before a NUL, and so run something other than what was asked.
inline const char* whole(const std::string& text) {
  if (text.find('\0') != std::string::npos) throw std::runtime_error("a string holds a NUL byte");
  return text.c_str();
}

inline const char* whole_or_null(const std::optional<std::string>& text) {
  return text ? whole(*text) : nullptr;
}

inline std::vector<const char*> c_array(const std::vector<std::string>& texts) {
  std::vector<const char*> array(texts.size() + 1);
  std::transform(texts.begin(), texts.end(), array.begin(), whole);
  return array;
}

}  // namespace detail

class Request {
 public:
  explicit Request(const std::vector<std::string>& argv) {
    request_.reset(detail::checked(brood_request_new(detail::c_array(argv).data())));
  }
  explicit Request(std::initializer_list<std::string> argv)
      : Request(std::vector<std::string>(argv)) {}

  Request& zygote(const std::string& name) {
    return after(brood_request_zygote(get(), detail::whole(name)));
  }
  Request& tenant(const std::string& name) {
    return after(brood_request_tenant(get(), detail::whole(name)));
  }
  Request& option(const std::string& name, const std::string& value) {
    return after(brood_request_option(get(), detail::whole(name), detail::whole(value)));
  }
  Request& capture(std::string_view input = {}) {
    return after(brood_request_capture(get(), input.data(), input.size()));
  }
  Request& stdio(int in, int out, int err) {
    return after(brood_request_stdio(get(), in, out, err));
  }

  brood_request* get() const { return request_.get(); }

 private:
  Request& after(int returned) {
    detail::checked(returned);
    return *this;
  }

  std::unique_ptr<brood_request, detail::Free<brood_request_free>> request_;
};

class Result {
 public:
  explicit Result(brood_result* owned) : result_(owned) {}

  const brood_result* operator->() const { return result_.get(); }
  std::string_view out() const { return {result_->out, result_->out_size}; }
  std::string_view err() const { return {result_->err, result_->err_size}; }

 private:
  std::unique_ptr<brood_result, detail::Free<brood_result_free>> result_;
};

struct OwnedZygote {
  std::string name;
  std::string parent;
  std::vector<std::string> preload;
  bool added = false;
  std::string state;
  std::string failure;
  std::string output;
};

// Destroying it cancels its jobs.
class Client {
 public:
  Client() : client_(detail::checked(brood_connect(nullptr))) {}
  explicit Client(const std::string& socket)
      : client_(detail::checked(brood_connect(detail::whole(socket)))) {}

  int64_t start(const Request& request) {
    return detail::checked(brood_start(get(), request.get()));
  }
  void signal(int64_t job, int number) { detail::checked(brood_signal(get(), job, number)); }

  Result wait(int64_t job = BROOD_ANY_JOB) {
    brood_result* result = nullptr;
    while (brood_wait(get(), job, -1, &result) != 1) {
      if (errno != EINTR) throw std::runtime_error(brood_error());
    }
    return Result(result);
  }

  // Gives nothing if the time passes, if a signal handler runs, or if no job at all is left.
  std::optional<Result> wait_for(std::chrono::milliseconds time, int64_t job = BROOD_ANY_JOB) {
    brood_result* result = nullptr;
    int timeout = static_cast<int>(std::clamp<int64_t>(time.count(), 0, INT_MAX));
    int found = brood_wait(get(), job, timeout, &result);
    if (found == 1) return Result(result);
    if (found == 0 || errno == EINTR || (errno == ECHILD && job == BROOD_ANY_JOB)) return {};
    throw std::runtime_error(brood_error());
  }

  Result run(const Request& request) { return wait(start(request)); }

  // These four wait for the daemon's answer, and throw if it refuses.
  // Returns what the preloads printed.
  std::string add_zygote(const std::optional<std::string>& tenant, const std::string& name,
                         const std::string& parent, const std::vector<std::string>& preload) {
    Result added =
        answer(brood_add_zygote(get(), detail::whole_or_null(tenant), detail::whole(name),
                                detail::whole(parent), detail::c_array(preload).data()));
    return std::string(added.err());
  }
  void remove_zygote(const std::optional<std::string>& tenant, const std::string& name) {
    answer(brood_remove_zygote(get(), detail::whole_or_null(tenant), detail::whole(name)));
  }
  std::vector<OwnedZygote> zygotes(const std::optional<std::string>& tenant) {
    Result listed = answer(brood_list_zygotes(get(), detail::whole_or_null(tenant)));
    std::vector<OwnedZygote> all;
    for (const auto* next = listed->zygotes; *next != nullptr; ++next) {
      const brood_owned_zygote& one = **next;
      all.push_back({one.name, one.parent, {}, one.added != 0, one.state, one.failure, one.output});
      for (const auto* entry = one.preload; *entry != nullptr; ++entry) {
        all.back().preload.emplace_back(*entry);
      }
    }
    return all;
  }
  void remove_tenant(const std::string& tenant) {
    answer(brood_remove_tenant(get(), detail::whole(tenant)));
  }

  int fd() const { return brood_fd(get()); }
  brood_client* get() const { return client_.get(); }

 private:
  Result answer(int64_t request) {
    Result result = wait(detail::checked(request));
    if (result->verdict != BROOD_OK) throw std::runtime_error(result->message);
    return result;
  }

  std::unique_ptr<brood_client, detail::Free<brood_disconnect>> client_;
};

}  // namespace brood::client
