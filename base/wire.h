// The byte form of messages between Brood's own processes. Both ends come from one build, so there
// is no versioning. An owned zygote may send anything, so the Reader trusts no byte. A message is a
// struct that lists its members with WIRE_MEMBERS.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <variant>
#include <vector>

#include "base/fd.h"

// Templates, so that a file pays the compiler only for the messages that it sends or receives.
#define WIRE_MEMBERS(...)                                                       \
  void write_to(auto& wire_writer) const { wire_writer.put_each(__VA_ARGS__); } \
  void read_from(auto& wire_reader) { wire_reader.get_each(__VA_ARGS__); }

namespace brood::wire {

constexpr size_t kMaxDescriptors = 64;

// Types that travel as their bytes. Padding would carry stray memory into a job, so it is barred.
template <class T>
concept Plain = std::has_unique_object_representations_v<T> && !std::is_pointer_v<T>;

class Writer;

template <class T>
concept Struct = !Plain<T> && requires(T value, Writer& writer) {
  value.write_to(writer);
};

class Writer {
 public:
  std::string bytes;
  std::array<int, kMaxDescriptors> fds{};
  size_t fd_count = 0;  // beyond kMaxDescriptors, if there were too many

  template <Plain T>
  void put(const T& value) {
    bytes.append(reinterpret_cast<const char*>(&value), sizeof value);
  }
  template <Struct T>
  void put(const T& value) {
    value.write_to(*this);
  }
  void put_each(const auto&... values) { (put(values), ...); }
  void put(const std::string& text) {
    put(static_cast<uint32_t>(text.size()));
    bytes += text;
  }
  void put(const Fd& fd) {
    put(static_cast<bool>(fd));
    if (fd && fd_count++ < kMaxDescriptors) fds[fd_count - 1] = fd.get();
  }
  template <class T>
  void put(const std::optional<T>& value) {
    put(value.has_value());
    if (value) put(*value);
  }
  template <class T>
  void put(const std::vector<T>& values) {
    put(static_cast<uint32_t>(values.size()));
    for (const T& value : values) put(value);
  }
  template <class... T>
  void put(const std::variant<T...>& value) {
    put(static_cast<uint8_t>(value.index()));
    std::visit([this](const auto& chosen) { this->put(chosen); }, value);
  }
};

class Reader {
 public:
  Reader(std::string_view bytes, std::vector<Fd> fds) : bytes_(bytes), fds_(std::move(fds)) {}

  // Whether everything that was read was there, and nothing is left over.
  bool finished() const { return intact_ && bytes_.empty() && next_fd_ == fds_.size(); }

  template <Plain T>
  void get(T& value) {
    std::string_view raw = take(sizeof value);
    if (intact_) std::memcpy(&value, raw.data(), sizeof value);
  }
  template <Struct T>
  void get(T& value) {
    value.read_from(*this);
  }
  void get_each(auto&... values) { (get(values), ...); }
  void get(bool& flag) { flag = next<uint8_t>() != 0; }
  void get(std::string& text) { text = take(next<uint32_t>()); }
  void get(Fd& fd) {
    if (next<uint8_t>() == 0) return;
    intact_ = intact_ && next_fd_ < fds_.size();
    if (intact_) fd = std::move(fds_[next_fd_++]);
  }
  template <class T>
  void get(std::optional<T>& value) {
    if (next<uint8_t>() != 0) get(value.emplace());
  }
  template <class T>
  void get(std::vector<T>& values) {
    for (auto left = next<uint32_t>(); left > 0 && intact_; --left) get(values.emplace_back());
  }
  template <class... T>
  void get(std::variant<T...>& value) {
    int skip = next<uint8_t>();
    bool known = ((skip-- == 0 && (get(value.template emplace<T>()), true)) || ...);
    intact_ = intact_ && known;
  }

 private:
  template <class T>
  T next() {
    T value{};
    get(value);
    return value;
  }

  std::string_view take(size_t count) {
    intact_ = intact_ && count <= bytes_.size();
    std::string_view taken = bytes_.substr(0, intact_ ? count : 0);
    bytes_.remove_prefix(taken.size());
    return taken;
  }

  std::string_view bytes_;
  std::vector<Fd> fds_;
  size_t next_fd_ = 0;
  bool intact_ = true;
};

}  // namespace brood::wire
