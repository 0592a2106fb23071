// Reading and writing the runtime's JSON. A reader takes what it needs without checking each step:
// a bad field yields an empty value, and its document remembers the first such field by name.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/json.h"

namespace brood::oci {

using Words = std::vector<std::string>;

struct Keyword {
  std::string_view name;
  int value;
};

// A place in a document, which it must not outlive. Go writes null for nothing, so null is absent.
class Field {
 public:
  Field(const Json* value, std::string path, Result<>* outcome);

  explicit operator bool() const { return value_ != nullptr; }
  const Json& json() const { return *value_; }

  void refuse(std::string_view why) const;
  const Field& required() const;

  Field operator[](std::string_view key) const;
  std::vector<Field> items() const;
  std::vector<std::pair<std::string, Field>> members() const;

  std::string text() const;
  std::string absolute_path() const;
  Words texts() const;
  int keyword(std::span<const Keyword> keywords) const;
  std::optional<bool> flag() const;
  bool is_true() const { return flag() == true; }
  std::optional<int64_t> integer(int64_t least = 0, int64_t most = INT64_MAX) const;
  std::optional<uint64_t> unsigned64() const;
  uint32_t unsigned32() const { return integer(0, UINT32_MAX).value_or(0); }

 private:
  const Json* value_;
  std::string path_;
  Result<>* outcome_;
};

class Document {
 public:
  static Result<Document> read(const std::string& path);
  static Result<Document> parse(std::string_view text);

  // Errors name fields starting from `name`.
  Field root(std::string name = "") const { return {json_.get(), std::move(name), outcome_.get()}; }
  Result<> outcome() const { return *outcome_; }

 private:
  explicit Document(Json&& json);

  std::shared_ptr<const Json> json_;
  std::shared_ptr<Result<>> outcome_;
};

// Builds an object. A path such as "a/b" makes the objects on the way.
class Object {
 public:
  Object();

  Object& text(std::string_view path, std::string_view value);
  Object& number(std::string_view path, uint64_t value);
  Object& flag(std::string_view path, bool value);
  Object& texts(std::string_view path, const Words& values);
  Object& copy(std::string_view path, const Json& value);
  Object& append(std::string_view path, const Object& item);

  const Json& json() const { return *json_; }
  std::string line() const { return json_text(*json_) + '\n'; }
  std::string pretty() const { return json_text(*json_, 2) + '\n'; }

 private:
  Json& at(std::string_view path);

  std::shared_ptr<Json> json_;
};

}  // namespace brood::oci
