#include "base/json.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "base/text_file.h"

namespace brood {
namespace {

// Calls `visit` with the offset of each byte that is outside a string.
template <class Visit>
void for_each_bare_byte(std::string_view text, Visit visit) {
  bool in_string = false;
  for (size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '"') {
      in_string = !in_string;
    } else if (!in_string) {
      visit(i);
    } else if (text[i] == '\\') {
      ++i;
    }
  }
}

int nesting_of(std::string_view text) {
  int depth = 0;
  int deepest = 0;
  for_each_bare_byte(text, [&](size_t at) {
    if (text[at] == '[' || text[at] == '{') deepest = std::max(deepest, ++depth);
    if (text[at] == ']' || text[at] == '}') --depth;
  });
  return deepest;
}

// JSON asks for no escape from DEL on, but a terminal obeys some of those characters.
std::string escape_controls(std::string json) {
  std::string safe;
  size_t copied = 0;
  for (size_t at = 0; at < json.size(); ++at) {
    if (static_cast<unsigned char>(json[at]) < 0x7F) continue;
    size_t length = control_length(std::string_view(json).substr(at));
    if (length == 0) continue;
    unsigned point = json[at] & (length == 1 ? 0x7F : 0x7F >> length);
    for (size_t i = 1; i < length; ++i) point = point << 6 | (json[at + i] & 0x3F);
    safe.append(json, copied, at - copied).append(fmt::format("\\u{:04x}", point));
    copied = at + length;
  }
  if (copied == 0) return json;
  return safe.append(json, copied);
}

bool is_text(const Json& value) {
  return value.is_string() && value.get_ref<const std::string&>().find('\0') == std::string::npos;
}

Json& place_in(Json& top, std::string_view path) {
  Json* place = &top;
  for (std::string_view key : split(path, '/')) place = &(*place)[std::string(key)];
  return *place;
}

}  // namespace

Result<Json> parse_json(std::string_view text) {
  if (nesting_of(text) > kMaxJsonDepth) {
    return fail("JSON nested deeper than the limit of {} levels", kMaxJsonDepth);
  }
  // The parser would take a NUL byte for the end of the text, and ignore what follows it.
  if (text.find('\0') != std::string_view::npos) return fail("bad JSON: it holds a NUL byte");
  try {
    return Json::parse(text);
  } catch (const Json::exception& error) {
    std::string_view what = error.what();  // "[json.exception.KIND] TEXT"
    return fail("bad JSON: {}", printable(what.substr(what.find("] ") + 2), 300));
  }
}

Result<Json> read_json_file(const std::string& path) {
  std::string text = TRY(read_text_file(path));
  for_each_bare_byte(text, [&](size_t at) {
    std::fill_n(&text[at], unicode_space_length(std::string_view(text).substr(at)), ' ');
  });
  return context(parse_json(text), "{}", path);
}

std::string json_text(const Json& value, int indent) {
  return escape_controls(value.dump(indent, ' ', false, Json::error_handler_t::replace));
}

namespace json {

Field::Field(const Json* value, std::string path, Result<>* outcome)
    : value_(value && !value->is_null() ? value : nullptr),
      path_(std::move(path)),
      outcome_(outcome) {}

void Field::refuse(std::string_view why) const {
  if (!*outcome_) return;
  *outcome_ = path_.empty() ? fail("{}", why) : fail("{}: {}", printable(path_), why);
}

const Field& Field::required() const {
  if (!value_) refuse("is missing");
  return *this;
}

Field Field::operator[](std::string_view key) const {
  const Json* member = nullptr;
  if (value_ && !value_->is_object()) {
    refuse("must be an object");
  } else if (value_) {
    if (auto found = value_->find(key); found != value_->end()) member = &*found;
  }
  return {member, (path_.empty() ? "" : path_ + '.').append(key), outcome_};
}

std::vector<Field> Field::items() const {
  std::vector<Field> fields;
  if (value_ && !value_->is_array()) refuse("must be a list");
  if (!value_ || !value_->is_array()) return fields;
  for (const Json& item : *value_) {
    fields.emplace_back(&item, fmt::format("{}[{}]", path_, fields.size()), outcome_).required();
  }
  return fields;
}

std::vector<std::pair<std::string, Field>> Field::members() const {
  std::vector<std::pair<std::string, Field>> fields;
  if (value_ && !value_->is_object()) refuse("must be an object");
  if (!value_ || !value_->is_object()) return fields;
  for (const auto& [key, value] : value_->get_ref<const Json::object_t&>()) {
    if (key.empty() || key.find('\0') != std::string::npos) refuse("a key is empty, or holds NUL");
    fields.emplace_back(key, (*this)[key]);
  }
  return fields;
}

std::string Field::text() const {
  if (value_ && is_text(*value_)) return value_->get<std::string>();
  if (value_) refuse("must be a string with no NUL in it");
  return "";
}

std::string Field::absolute_path() const {
  std::string path = required().text();
  if (!path.starts_with('/')) refuse("must be an absolute path");
  return path;
}

// Spells out no path unless it must: a profile's lists of calls are long, and containers wait.
std::vector<std::string> Field::texts() const {
  if (value_ && value_->is_array() && std::all_of(value_->begin(), value_->end(), is_text)) {
    return value_->get<std::vector<std::string>>();
  }
  for (const Field& item : items()) item.text();
  return {};
}

size_t Field::index_in(const std::vector<std::string_view>& names) const {
  std::string word = required().text();
  if (auto found = std::ranges::find(names, word); found != names.end()) {
    return found - names.begin();
  }
  refuse(fmt::format("unknown value '{}'{}", printable(word), did_you_mean(word, names)));
  return 0;
}

std::optional<bool> Field::flag() const {
  if (value_ && value_->is_boolean()) return value_->get<bool>();
  if (value_) refuse("must be true or false");
  return std::nullopt;
}

std::optional<int64_t> Field::integer(int64_t least, int64_t most) const {
  if (!value_) return std::nullopt;
  if (value_->is_number_integer()) {
    auto number = value_->get<int64_t>();
    bool wrapped = value_->is_number_unsigned() && number < 0;
    if (!wrapped && number >= least && number <= most) return number;
  }
  refuse(fmt::format("must be a whole number from {} to {}", least, most));
  return std::nullopt;
}

std::optional<uint64_t> Field::unsigned64() const {
  if (value_ && value_->is_number_unsigned()) return value_->get<uint64_t>();
  if (value_ && value_->is_number_integer() && *value_ == 0) return 0;  // written as -0
  if (value_) refuse(fmt::format("must be a whole number from 0 to {}", UINT64_MAX));
  return std::nullopt;
}

Document::Document(Json&& json)
    : json_(std::make_shared<Json>(std::move(json))), outcome_(std::make_shared<Result<>>()) {}

Result<Document> Document::read(const std::string& path) {
  return Document(TRY(read_json_file(path)));
}

Result<Document> Document::parse(std::string_view text) { return Document(TRY(parse_json(text))); }

Object::Object() : json_(std::make_shared<Json>(Json::value_t::object)) {}

Object& Object::copy(std::string_view path, const Json& value) {
  place_in(*json_, path) = value;
  return *this;
}

Object& Object::text(std::string_view path, std::string_view value) { return copy(path, value); }
Object& Object::number(std::string_view path, uint64_t value) { return copy(path, value); }
Object& Object::flag(std::string_view path, bool value) { return copy(path, value); }
Object& Object::texts(std::string_view path, const std::vector<std::string>& values) {
  return copy(path, values);
}

Object& Object::append(std::string_view path, const Object& item) {
  place_in(*json_, path).push_back(item.json());
  return *this;
}

}  // namespace json
}  // namespace brood
