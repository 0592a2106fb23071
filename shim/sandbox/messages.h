// What the daemon and its own processes say to one another. No job holds any of these channels.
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
  bool has_gateway = false;  // which adds an interface to it
  Fd network;                // a namespace to join instead; with neither, the host's is kept
  WIRE_MEMBERS(root_template, root, furnishing, new_network, has_gateway, network)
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
  Fd handle;  // the template's mount namespace, or a pidfd of the sandbox's keeper
  WIRE_MEMBERS(handle)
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

using ToKeeper = std::variant<BuildTemplate, BuildSandbox, BuildGateway, Relay, Drain>;
using FromKeeper = std::variant<Failed, Built, Drained>;

// ---- The builder, which clones keepers ----

struct NewKeeper {
  Fd channel;
  WIRE_MEMBERS(channel)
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
  WIRE_MEMBERS(preloads, needed_paths, command, bounding_set, optional_entries, data, home,
               processors, leaves_threads)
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
  Fd keeper;   // a pidfd
  Fd channel;  // the spare's
  WIRE_MEMBERS(sandbox, keeper, channel)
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
struct ZygoteHandle {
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

struct Exited {
  pid_t pid = 0;
  int status = 0;
  int64_t peak_rss_kib = 0;
  Duration cpu{};
};

using ToZygote = std::variant<Exec, Welcome, Fork, ForkGuardian, ForkZygote>;
using FromZygote = std::variant<Failed, Preloading, Preloaded, Unclean, Forked, Exited,
                                ZygoteForked, ZygoteHandle, Warning, Succeeded>;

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
