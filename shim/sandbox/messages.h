// What the daemon and its own processes say to one another. No job holds any of these channels.
// What comes from an owned zygote or its spares is hostile: see shim/daemon/pool/scrutiny.h.
#pragma once

#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "base/channel.h"
#include "shim/sandbox/plan.h"
#include "shim/sandbox/root.h"

namespace brood::message {

// The descriptor on which the builder and the launcher find their channel.
constexpr int kChannelFd = 3;

struct Failed {
  std::string cause;
  WIRE_MEMBERS(cause)
};

// From whoever reaped a process: its zygote, or the keeper of an enclosure.
struct Exited {
  pid_t pid = 0;  // in the sender's pid namespace
  int status = 0;
  int64_t peak_rss_kib = 0;
  Duration cpu{};
};

// ---- A keeper ----

struct BuildTemplate {
  sandbox::RootPlan root;
  WIRE_MEMBERS(root)
};

struct BuildSandbox {
  Fd root_template;        // a mount namespace
  sandbox::RootPlan root;  // where there is no template
  sandbox::FurnishPlan furnishing;
  bool new_network = true;
  bool has_gateway = false;    // which adds an interface to it
  Fd network;                  // a namespace to join instead; with neither, the host's is kept
  bool reports_exits = false;  // of its children, which in an enclosure are the jobs
  WIRE_MEMBERS(root_template, root, furnishing, new_network, has_gateway, network, reports_exits)
};

// For a job of an owned zygote. See shim/helpers/nested_keeper.h.
struct BuildNestedSandbox {
  BuildSandbox sandbox;
  Fd enclosure;  // a pidfd of its keeper
  Fd user_namespace;
  sandbox::Tenancy tenancy;
  std::vector<sandbox::PidFile> cgroups;
  sandbox::CgroupView cgroup_view;
  WIRE_MEMBERS(sandbox, enclosure, user_namespace, tenancy, cgroups, cgroup_view)
};

// Has that sandbox's keeper put the spare in its cgroups. The answer is an empty Built.
struct Admit {
  pid_t pid = 0;  // in the keeper's pid namespace
};

// Has the keeper enter a new user namespace, and wait there while the daemon maps its ids.
struct BuildUserNamespace {
  uid_t creator = 0;            // whom the kernel charges for what happens in it
  uint32_t most_sandboxes = 0;  // that may exist in it at once
};

// Makes this keeper the gateway of another one's sandbox.
struct BuildGateway {
  Fd keeper;  // a pidfd
  sandbox::RootPlan root;
  std::string program;  // slirp4netns, in that root
  sandbox::Identity identity;
  WIRE_MEMBERS(keeper, root, program, identity)
};

struct Built {
  // A template's mount namespace, a pidfd of a sandbox's keeper, or the folder in /proc of the
  // keeper in a new user namespace.
  Fd handle;
  std::vector<sandbox::Namespace> namespaces;  // of a nested sandbox
  WIRE_MEMBERS(handle, namespaces)
};

// Makes this keeper the relay, which stands between a job's stdio and the client's descriptors.
struct Relay {
  struct Stream {
    Fd from;
    Fd to;
    WIRE_MEMBERS(from, to)
  };
  // Stdin, where it is a file.
  struct Copy {
    Fd from;
    Fd to;      // a memfd
    Fd reader;  // the job's descriptor of it, whose offset goes back to `from` in the end
    Fd copied;  // see Launch::stdin_copied
    WIRE_MEMBERS(from, to, reader, copied)
  };

  std::vector<Stream> streams;  // of output
  std::optional<Stream> feed;   // stdin, where it is a pipe or a socket
  std::optional<Copy> copy;
  uint64_t largest_copy = 0;
  std::optional<uint64_t> limit;  // over all streams
  sandbox::Identity identity;     // the job's, since what it writes to may ask who is writing
  WIRE_MEMBERS(streams, feed, copy, largest_copy, limit, identity)
};

struct Drain {
  WIRE_MEMBERS()
};

// Answers Drain once the job's output so far is delivered, or comes unasked at the limit.
struct Drained {
  bool overflowed = false;
};

using ToKeeper = std::variant<BuildTemplate, BuildSandbox, BuildNestedSandbox, Admit,
                              BuildUserNamespace, BuildGateway, Relay, Drain>;
using FromKeeper = std::variant<Failed, Built, Drained, Exited>;

// ---- The builder, which clones keepers ----

struct NewKeeper {
  Fd channel;
  bool nests = false;  // it is to make its pid namespace itself, inside an enclosure's
  WIRE_MEMBERS(channel, nests)
};

struct NewLightKeeper {
  Fd channel;
  BuildSandbox sandbox;
  WIRE_MEMBERS(channel, sandbox)
};

using ToBuilder = std::variant<NewKeeper, NewLightKeeper>;
using FromBuilder = std::variant<Failed>;

// ---- A zygote ----

// Names the descriptor of a zygote's channel, in its environment.
constexpr const char* kZygoteFdVariable = "BROOD_ZYGOTE_FD";

// For the launcher, which then becomes the zygote.
struct Exec {
  struct Image {
    sandbox::RootPlan root;
    sandbox::FurnishPlan furnishing;
    std::string library;  // the zygote library, which the image must be able to load
    WIRE_MEMBERS(root, furnishing, library)
  };
  std::string program;
  std::vector<std::string> argv;
  std::vector<std::string> env;
  std::string folder;
  std::string hidden_folder;  // the tenants' storage
  sandbox::Identity identity;
  std::optional<Image> image;  // to run in, instead of the host's root
  bool makes_home = false;
  std::vector<uint32_t> processors;  // see Welcome
  WIRE_MEMBERS(program, argv, env, folder, hidden_folder, identity, image, makes_home, processors)
};

// For the zygote library, as it loads.
struct Welcome {
  std::vector<std::string> preloads;
  std::vector<std::string> needed_paths;  // must be readable while it preloads
  std::vector<std::string> command;       // see Specialization::command
  Capabilities bounding_set;              // no job of this zygote will be granted more
  std::vector<uint64_t> optional_entries;
  std::vector<std::string> data;  // files to map
  std::string home;               // if it has one
  // Those of its jobs, if they are limited. Libraries size their pools as they load.
  std::vector<uint32_t> processors;
  bool leaves_threads = false;
  bool is_owned = false;
  WIRE_MEMBERS(preloads, needed_paths, command, bounding_set, optional_entries, data, home,
               processors, leaves_threads, is_owned)
};

// For a zygote's program that runs under a wrapper, inside a job, with no daemon to talk to. It is
// in the environment, as base64.
constexpr const char* kColdStartVariable = "BROOD_COLD_START";
struct ColdStart {
  Welcome welcome;
  std::vector<std::string> argv;  // the job's
  WIRE_MEMBERS(welcome, argv)
};

struct Fork {
  uint64_t sandbox = 0;
  Fd keeper;                    // a pidfd or, for an owned zygote, the keeper's pid namespace
  Fd channel;                   // the spare's
  bool becomes_zygote = false;  // an owned one, which is launched as a job is
  WIRE_MEMBERS(sandbox, keeper, channel, becomes_zygote)
};

// Asks for a fork that is no spare: a service's guardian, or a child zygote.
struct ForkGuardian {
  Fd channel;
  WIRE_MEMBERS(channel)
};
struct ForkZygote {
  uint64_t serial = 0;
  Fd channel;
  std::string folder;
  WIRE_MEMBERS(serial, channel, folder)
};

// With no pid, the fork has failed.
struct ZygoteForked {
  uint64_t serial = 0;
  pid_t pid = 0;
  WIRE_MEMBERS(serial, pid)
};

// Sent before that, on the child's own channel, for the reason given at Forked.
struct Handle {
  Fd pidfd;
  WIRE_MEMBERS(pidfd)
};

struct Warning {
  std::string text;
  std::optional<uint64_t> entry;  // the preload entry that it is about
  WIRE_MEMBERS(text, entry)
};

// A warning of something that preloading has left, and that jobs will not have.
struct Loss {
  std::string text;
  std::string unless_shown;  // a path: if jobs can see it, nothing is lost
  std::optional<uint64_t> entry;
  WIRE_MEMBERS(text, unless_shown, entry)
};

struct Preloading {
  uint64_t entry = 0;
};

struct Preloaded {
  std::vector<std::string> shared_paths;
  std::vector<Loss> losses;
  WIRE_MEMBERS(shared_paths, losses)
};

// From here on this process is the zygote, and waits for the sender to be killed.
struct Succeeded {
  pid_t pid = 0;
  Fd pidfd;
  WIRE_MEMBERS(pid, pidfd)
};

// The zygote must not be forked, and exits.
struct Unclean {
  std::string cause;
  std::optional<uint64_t> entry;  // the preload entry at fault
  WIRE_MEMBERS(cause, entry)
};

// It has no descriptor: a daemon that had no room for one would lose the zygote's whole channel.
struct Forked {
  uint64_t sandbox = 0;
  pid_t pid = 0;
  WIRE_MEMBERS(sandbox, pid)
};

using ToZygote = std::variant<Exec, Welcome, Fork, ForkGuardian, ForkZygote>;
using FromZygote = std::variant<Failed, Preloading, Preloaded, Unclean, Forked, Exited,
                                ZygoteForked, Handle, Warning, Succeeded>;

// ---- A spare ----

// The spare has finished a Preparation or a Launch.
struct Done {
  Fd listener;                  // of a filter that it loaded
  Fd self;                      // a pidfd, after a Preparation
  bool has_postscript = false;  // after a Launch: Cold may yet follow
  WIRE_MEMBERS(listener, self, has_postscript)
};

// The job cannot use what its zygote has loaded.
struct Cold {
  std::string reason;
  WIRE_MEMBERS(reason)
};

using ToSpare = std::variant<sandbox::Preparation, sandbox::Tenancy, sandbox::Launch>;
using FromSpare = std::variant<Failed, Done, Cold>;

}  // namespace brood::message
