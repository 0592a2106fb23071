#include "cgroups/systemd.h"

#include <dlfcn.h>
#include <systemd/sd-bus.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <memory>
#include <optional>

#include "base/files.h"
#include "base/process.h"
#include "base/text.h"

namespace brood::cgroups::systemd {
namespace {

constexpr const char* kService = "org.freedesktop.systemd1";
constexpr const char* kManagerPath = "/org/freedesktop/systemd1";
constexpr const char* kManager = "org.freedesktop.systemd1.Manager";
constexpr uint64_t kPatienceUs = 25'000'000;  // what sd-bus itself allows a call

void* library() {
  static void* const handle = dlopen("libsystemd.so.0", RTLD_NOW | RTLD_LOCAL);
  return handle;
}

// A function of libsystemd, with its type from the header. All are older than systemd 238.
#define SD(name) reinterpret_cast<decltype(&sd_##name)>(dlsym(library(), "sd_" #name))

struct Release {
  void operator()(sd_bus* bus) const { SD(bus_flush_close_unref)(bus); }
  void operator()(sd_bus_message* message) const { SD(bus_message_unref)(message); }
};
using Bus = std::unique_ptr<sd_bus, Release>;
using Message = std::unique_ptr<sd_bus_message, Release>;

Result<int> checked(int status) {
  if (status < 0) return fail_code(-status, "sd-bus");
  return status;
}

// As checked(), in the peer's own words where it gave some. Frees `error`.
Result<> answered(int status, sd_bus_error& error) {
  std::string message = error.message != nullptr ? error.message : errno_text(-status);
  SD(bus_error_free)(&error);
  if (status < 0) return Failure(Error{message, -status});
  return {};
}

// A rootless engine runs its runtime as uid 0 of a user namespace, which is still an ordinary user.
std::string bus_path() {
  uid_t user = uid_outside();
  std::string own = fmt::format("/run/user/{}/bus", user);
  if (geteuid() != 0 || (user != 0 && access(own.c_str(), F_OK) == 0)) return own;
  return "/run/dbus/system_bus_socket";
}

Result<Bus> connect() {
  if (library() == nullptr) return fail("libsystemd.so.0 cannot be loaded");
  // Not from the environment, whose bus may have no manager on it, or be another user's after su.
  std::string path = bus_path();
  sd_bus* made = nullptr;
  TRY(checked(SD(bus_new)(&made)));
  Bus bus(made);
  TRY(checked(SD(bus_set_address)(made, ("unix:path=" + path).c_str())));
  TRY(checked(SD(bus_set_bus_client)(made, 1)));
  if (int status = SD(bus_start)(made); status < 0) return fail_code(-status, "reach {}", path);
  return bus;
}

// A call to the manager, to which more arguments can be appended.
Result<Message> make_call(sd_bus* bus, const char* method, const char* types, auto... arguments) {
  sd_bus_message* made = nullptr;
  TRY(checked(
      SD(bus_message_new_method_call)(bus, &made, kService, kManagerPath, kManager, method)));
  Message request(made);
  TRY(checked(SD(bus_message_append)(made, types, arguments...)));
  return request;
}

Result<> call(sd_bus* bus, const Message& request) {
  sd_bus_error error{};
  return answered(SD(bus_call)(bus, request.get(), kPatienceUs, &error, nullptr), error);
}

Result<> append_property(sd_bus_message* message, const Property& property) {
  auto append = [message](const char* types, auto... values) {
    return checked(SD(bus_message_append)(message, types, values...));
  };
  auto open = [message](char kind, const char* types) {
    return checked(SD(bus_message_open_container)(message, kind, types));
  };
  // In the order of the alternatives.
  constexpr std::array kTypes = {"b", "i", "u", "x", "t", "s", "as", "ay"};
  const char* type = kTypes.at(property.value.index());
  TRY(open('r', "sv"));
  TRY(append("s", property.name.c_str()));
  TRY(open('v', type));
  auto append_value = [&]<class T>(const T& value) -> Result<int> {
    if constexpr (std::is_integral_v<T>) {
      return append(type, value);
    } else if constexpr (std::is_same_v<T, std::string>) {
      return append(type, value.c_str());
    } else if constexpr (std::is_same_v<T, std::vector<uint8_t>>) {
      return checked(SD(bus_message_append_array)(message, 'y', value.data(), value.size()));
    } else {
      TRY(open('a', "s"));
      for (const std::string& text : value) TRY(append("s", text.c_str()));
      return checked(SD(bus_message_close_container)(message));
    }
  };
  TRY(context(std::visit(append_value, property.value), "{}", printable(property.name)));
  for (int depth = 0; depth < 2; ++depth) TRY(checked(SD(bus_message_close_container)(message)));
  return {};
}

Result<Message> make_request(sd_bus* bus, const Scope& scope) {
  Message owned = TRY(make_call(bus, "StartTransientUnit", "ss", scope.name.c_str(), "fail"));
  sd_bus_message* request = owned.get();
  auto append = [request](const char* types, auto... values) {
    return checked(SD(bus_message_append)(request, types, values...));
  };
  TRY(checked(SD(bus_message_open_container)(request, 'a', "(sv)")));
  TRY(append("(sv)", "Description", "s", scope.description.c_str()));
  TRY(append("(sv)", "CollectMode", "s", "inactive-or-failed"));
  for (const Property& property : scope.properties) TRY(append_property(request, property));
  // Last, so that no property overrides them.
  TRY(append("(sv)", "PIDs", "au", 1, static_cast<uint32_t>(scope.process)));
  TRY(append("(sv)", "Delegate", "b", static_cast<int>(scope.delegate)));
  if (!scope.slice.empty()) TRY(append("(sv)", "Slice", "s", scope.slice.c_str()));
  TRY(checked(SD(bus_message_close_container)(request)));
  TRY(append("a(sa(sv))", 0));
  return owned;
}

struct Awaited {
  std::string manager;  // its unique name on the bus
  std::string job;
  std::optional<std::string> outcome;
};

// Anyone may send this signal straight to a connection, and sd-bus lets it pass for the manager's.
int on_job_removed(sd_bus_message* signal, void* data, sd_bus_error*) {
  auto* awaited = static_cast<Awaited*>(data);
  uint32_t id = 0;
  const char* job = nullptr;
  const char* unit = nullptr;
  const char* outcome = nullptr;
  const char* sender = SD(bus_message_get_sender)(signal);
  if (sender != nullptr && sender == awaited->manager &&
      SD(bus_message_read)(signal, "uoss", &id, &job, &unit, &outcome) > 0 && job == awaited->job) {
    awaited->outcome = outcome;
  }
  return 0;
}

// Sends a request that queues a job for `unit`, and waits for that job.
Result<> run_job(sd_bus* bus, sd_bus_message* request, const char* verb, const std::string& unit) {
  Awaited awaited;
  TRY(checked(SD(bus_match_signal)(bus, nullptr, kService, kManagerPath, kManager, "JobRemoved",
                                   on_job_removed, &awaited)));
  sd_bus_error error{};
  sd_bus_message* reply = nullptr;
  TRY(answered(SD(bus_call)(bus, request, kPatienceUs, &error, &reply), error));
  Message owned(reply);
  const char* job = nullptr;
  const char* manager = SD(bus_message_get_sender)(reply);
  if (TRY(checked(SD(bus_message_read)(reply, "o", &job))) == 0 || manager == nullptr) {
    return fail("{} {}: the reply names no job", verb, unit);
  }
  awaited = {manager, job};  // in time, since signals are handled only from here on
  while (!awaited.outcome) {
    if (TRY(checked(SD(bus_process)(bus, nullptr))) > 0) continue;
    int woken = SD(bus_wait)(bus, kPatienceUs);
    if (woken == -EINTR) continue;
    if (TRY(checked(woken)) == 0) return fail_code(ETIMEDOUT, "{} {}", verb, unit);
  }
  if (*awaited.outcome != "done") return fail("{} {}: {}", verb, unit, *awaited.outcome);
  return {};
}

// Of a service or scope. Returns a message from which the value can be read.
Result<Message> get_property(const std::string& unit, const char* name, const char* type) {
  Bus bus = TRY(connect());
  char* encoded = nullptr;
  TRY(checked(SD(bus_path_encode)("/org/freedesktop/systemd1/unit", unit.c_str(), &encoded)));
  std::unique_ptr<char, decltype(&free)> path(encoded, free);
  std::string kind = fmt::format("{}.{}", kService, unit.ends_with(".scope") ? "Scope" : "Service");
  sd_bus_error error{};
  sd_bus_message* reply = nullptr;
  TRY(answered(SD(bus_get_property)(bus.get(), kService, path.get(), kind.c_str(), name, &error,
                                    &reply, type),
               error));
  return Message(reply);
}

}  // namespace

bool is_running() { return access("/run/systemd/system", F_OK) == 0; }

Result<> start_scope(const Scope& scope) {
  Bus bus = TRY(connect());
  Message request = TRY(make_request(bus.get(), scope));
  return run_job(bus.get(), request.get(), "start", scope.name);
}

Result<> stop_unit(const std::string& unit) {
  Bus bus = TRY(connect());
  Message request = TRY(make_call(bus.get(), "StopUnit", "ss", unit.c_str(), "replace"));
  Result<> stopped = run_job(bus.get(), request.get(), "stop", unit);
  return stopped || stopped.error().code == ENOENT ? Result<>() : stopped;
}

Result<> set_properties(const std::string& unit, const std::vector<Property>& properties) {
  if (properties.empty()) return {};
  Bus bus = TRY(connect());
  Message request = TRY(make_call(bus.get(), "SetUnitProperties", "sb", unit.c_str(), 1));
  TRY(checked(SD(bus_message_open_container)(request.get(), 'a', "(sv)")));
  for (const Property& property : properties) TRY(append_property(request.get(), property));
  TRY(checked(SD(bus_message_close_container)(request.get())));
  return call(bus.get(), request);
}

Result<> attach_to_unit(const std::string& unit, const std::string& subgroup, pid_t process) {
  Bus bus = TRY(connect());
  return call(bus.get(), TRY(make_call(bus.get(), "AttachProcessesToUnit", "ssau", unit.c_str(),
                                       subgroup.c_str(), 1, static_cast<uint32_t>(process))));
}

Result<bool> is_delegated(const std::string& unit) {
  int delegated = 0;
  TRY(checked(
      SD(bus_message_read)(TRY(get_property(unit, "Delegate", "b")).get(), "b", &delegated)));
  return delegated != 0;
}

Result<bool> stops_on_oom(const std::string& unit) {
  Message reply = TRY(get_property(unit, "OOMPolicy", "s"));
  const char* policy = "";
  TRY(checked(SD(bus_message_read)(reply.get(), "s", &policy)));
  return std::string_view(policy) != "continue";
}

}  // namespace brood::cgroups::systemd
