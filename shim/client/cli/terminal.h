// Joins the caller's terminal to the one that a job has of its own.
#pragma once

#include <poll.h>
#include <termios.h>

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"

namespace brood::cli {

class Terminal {
 public:
  // Which of 0, 1 and 2 the job's terminal should replace. Stdin is among them only for a job in
  // the foreground whose output goes to the terminal too: in a pipeline, another program may be
  // the one to read the keyboard.
  static std::vector<int> descriptors_to_replace();

  // `console` is the socket on which the master will arrive.
  Terminal(const std::vector<int>& replaced, Fd console);
  Terminal(const Terminal&) = delete;
  Terminal& operator=(const Terminal&) = delete;
  // Shows the job's last output, and puts the caller's terminal back as it was.
  ~Terminal();

  using Watched = std::array<pollfd, 2>;
  Watched watched() const;
  Result<> serve(const Watched& ready);

  // Returns false if the kernel will not tell the job, which then needs a SIGWINCH.
  bool copy_size() const;

 private:
  Result<> receive_master();
  // Returns whether there may be more.
  bool copy_output();

  bool reads_keyboard_;
  int screen_;
  Fd console_;
  Fd master_;
  std::optional<termios> saved_modes_;
  std::string typed_;  // not yet taken by the job
};

}  // namespace brood::cli
