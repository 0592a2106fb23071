// The C functions of <brood/brood.h>.

#include <brood/brood.h>

#include <new>

#include "shim/client/library/session.h"
#include "shim/protocol/locations.h"

struct brood_client : brood::libbrood::Session {};

namespace {

using brood::Result;

// A plain array, so that it needs neither memory nor a destructor.
thread_local char last_error[1024];

void set_error(std::string_view message, int code) {
  last_error[message.copy(last_error, sizeof last_error - 1)] = '\0';
  errno = code != 0 ? code : EIO;
}

// Runs the body of a C function, if none of its `needed` arguments is null. Nothing may be thrown
// into a C caller.
template <class T, class Body>
T guarded(T on_failure, std::initializer_list<const void*> needed, Body body) {
  for (const void* argument : needed) {
    if (argument != nullptr) continue;
    set_error("an argument is null", EINVAL);
    return on_failure;
  }
  try {
    Result<T> result = body();
    if (result) return *result;
    set_error(result.error().message, result.error().code);
  } catch (const std::bad_alloc&) {
    set_error("out of memory", ENOMEM);
  } catch (const std::exception& error) {
    set_error(error.what(), EINVAL);
  }
  return on_failure;
}

template <class Change>
int amend(std::initializer_list<const void*> needed, Change change) {
  return guarded(-1, needed, [&] { return change(), 0; });
}

std::optional<std::string> unless_null(const char* text) {
  if (text == nullptr) return std::nullopt;
  return text;
}

}  // namespace

const char* brood_error() { return last_error; }

brood_client* brood_connect(const char* socket) {
  return guarded<brood_client*>(nullptr, {}, [&]() -> Result<brood_client*> {
    using namespace brood::protocol;
    auto client = std::make_unique<brood_client>();
    TRY(client->connect(socket != nullptr ? socket : find_socket()));
    return client.release();
  });
}

void brood_disconnect(brood_client* client) { delete client; }

brood_request* brood_request_new(const char* const* argv) {
  return guarded<brood_request*>(nullptr, {argv}, [&] {
    auto request = std::make_unique<brood_request>();
    for (; *argv != nullptr; ++argv) request->argv.emplace_back(*argv);
    return request.release();
  });
}

void brood_request_free(brood_request* request) { delete request; }

int brood_request_zygote(brood_request* request, const char* name) {
  return amend({request, name}, [&] { request->zygote = name; });
}

int brood_request_tenant(brood_request* request, const char* name) {
  return amend({request, name}, [&] { request->tenant = name; });
}

int brood_request_option(brood_request* request, const char* name, const char* value) {
  return amend({request, name, value}, [&] { request->options[name].emplace_back(value); });
}

int brood_request_capture(brood_request* request, const void* input, size_t size) {
  const char* bytes = size == 0 ? "" : static_cast<const char*>(input);
  return amend({request, bytes}, [&] {
    request->input.emplace(bytes, size);
    request->stdio.reset();
  });
}

int brood_request_stdio(brood_request* request, int in, int out, int err) {
  return amend({request}, [&] {
    request->stdio = {in, out, err};
    request->input.reset();
  });
}

int64_t brood_start(brood_client* client, const brood_request* request) {
  return guarded<int64_t>(-1, {client, request}, [&] { return client->start(*request); });
}

int64_t brood_add_zygote(brood_client* client, const char* tenant, const char* name,
                         const char* parent, const char* const* preload) {
  return guarded<int64_t>(-1, {client, name, parent, preload}, [&] {
    brood::libbrood::TenantRequest request{"add-zygote", unless_null(tenant), name, parent};
    for (; *preload != nullptr; ++preload) request.preload.emplace_back(*preload);
    return client->ask(request);
  });
}

int64_t brood_remove_zygote(brood_client* client, const char* tenant, const char* name) {
  return guarded<int64_t>(-1, {client, name}, [&] {
    return client->ask({"remove-zygote", unless_null(tenant), name});
  });
}

int64_t brood_list_zygotes(brood_client* client, const char* tenant) {
  return guarded<int64_t>(-1, {client}, [&] {
    return client->ask({"zygotes", unless_null(tenant)});
  });
}

int64_t brood_remove_tenant(brood_client* client, const char* tenant) {
  return guarded<int64_t>(-1, {client, tenant}, [&] {
    return client->ask({"remove-tenant", tenant});
  });
}

int brood_signal(brood_client* client, int64_t job, int signal) {
  return guarded(-1, {client}, [&] { return client->signal(job, signal).map([] { return 0; }); });
}

int brood_wait(brood_client* client, int64_t job, int timeout_ms, brood_result** result) {
  if (result != nullptr) *result = nullptr;
  if (job == -1) return -1;  // from a brood_start that failed, whose error is the one to keep
  return guarded(-1, {client, result}, [&]() -> Result<int> {
    *result = TRY(client->wait(job, timeout_ms)).release();
    return *result != nullptr ? 1 : 0;
  });
}

void brood_result_free(brood_result* result) {
  delete static_cast<brood::libbrood::Outcome*>(result);
}

int brood_fd(const brood_client* client) {
  return guarded(-1, {client}, [&] { return client->fd(); });
}
