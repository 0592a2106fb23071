// JSON from outside, and JSON for others. Only a file that looks into a Json value by itself
// includes <nlohmann/json.hpp>, which is slow to compile.
#pragma once

#include <cstdint>
#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace brood {

using Json = nlohmann::json;

constexpr int kMaxJsonDepth = 32;

// Fails, with the line and column, on bad syntax, and on nesting beyond kMaxJsonDepth.
Result<Json> parse_json(std::string_view text);

// Reads a file as people save it (see decode_text), with Unicode spaces between its tokens too.
Result<Json> read_json_file(const std::string& path);

// Never throws: bytes that are not UTF-8 become U+FFFD. `indent` -1 gives one line.
std::string json_text(const Json& value, int indent = -1);

namespace json {

template <class T>
struct Keyword {
  std::string_view name;
  T value;
};

// A place in a document, which it must not outlive. Go writes null for nothing, so null is absent.
//
// A reader takes what it needs without checking each step. A bad field yields an empty value, and
// the first such field is named in `outcome`, which the reader checks before it uses anything.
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
  std::vector<std::string> texts() const;
  std::optional<bool> flag() const;
  bool is_true() const { return flag() == true; }
  std::optional<int64_t> integer(int64_t least = 0, int64_t most = INT64_MAX) const;
  std::optional<uint64_t> unsigned64() const;
  uint32_t unsigned32() const { return integer(0, UINT32_MAX).value_or(0); }

  // The row of `table` whose `name` is the field's text.
  template <class Row, size_t N>
  const Row& row_of(const Row (&table)[N]) const {
    std::vector<std::string_view> names;
    for (const Row& row : table) names.push_back(row.name);
    return table[index_in(names)];
  }
  template <class T, size_t N>
  T keyword(const Keyword<T> (&table)[N]) const {
    return row_of(table).value;
  }

  // The value of `result`, which was made from this field. Its error becomes the field's.
  template <class T>
  std::optional<T> accept(Result<T> result) const {
    if (result) return std::move(*result);
    refuse(result.error().message);
    return std::nullopt;
  }

 private:
  size_t index_in(const std::vector<std::string_view>& names) const;

  const Json* value_;
  std::string path_;
  Result<>* outcome_;
};

// A parsed text, and the outcome of reading its fields. Copies share both.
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
  Object& texts(std::string_view path, const std::vector<std::string>& values);
  Object& copy(std::string_view path, const Json& value);
  Object& append(std::string_view path, const Object& item);

  const Json& json() const { return *json_; }
  std::string line() const { return json_text(*json_) + '\n'; }
  std::string pretty() const { return json_text(*json_, 2) + '\n'; }

 private:
  std::shared_ptr<Json> json_;
};

}  // namespace json
}  // namespace brood
