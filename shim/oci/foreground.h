// The runtime while it stands in for a process that is not detached: it passes on signals, and
// copies between its own stdio and the process's terminal.
#pragma once

#include <termios.h>

#include "shim/sandbox/child.h"

namespace brood::oci {

class Foreground {
 public:
  // From here on signals are held for the process. `terminal` is its master, if it has one.
  static Result<Foreground> begin(Fd terminal);
  Foreground(Foreground&& other) noexcept;
  ~Foreground();

  // Returns the process's exit code as a shell would.
  Result<int> attend(sandbox::Child& child);

 private:
  enum class Input : uint8_t { kAtLineStart, kInMidLine, kEnded };

  Foreground() = default;
  void copy_size() const;
  void take_signal(int pidfd) const;
  void read_input();
  void write_input();
  bool copy_output();

  Fd signals_;
  Fd terminal_;
  std::optional<termios> saved_modes_;
  Input input_ = Input::kAtLineStart;
  std::string typed_;  // read, and not yet taken by the terminal
};

}  // namespace brood::oci
