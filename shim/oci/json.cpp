#include "shim/oci/json.h"

#include <nlohmann/json.hpp>

#include "base/text.h"

namespace brood::oci {

Field::Field(const Json* value, std::string path, Result<>* outcome)
    : value_(value && !value->is_null() ? value : nullptr),
      path_(std::move(path)),
      outcome_(outcome) {}

void Field::refuse(std::string_view why) const {
  if (*outcome_)
    *outcome_ = fail("{}: {}", path_.empty() ? "the top level" : printable(path_), why);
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
  if (!value_) return "";
  const auto* text = value_->get_ptr<const std::string*>();
  if (text && text->find('\0') == std::string::npos) return *text;
  refuse("must be a string with no NUL in it");
  return "";
}

std::string Field::absolute_path() const {
  std::string path = required().text();
  if (!path.starts_with('/')) refuse("must be an absolute path");
  return path;
}

Words Field::texts() const {
  Words words;
  for (const Field& item : items()) words.push_back(item.text());
  return words;
}

int Field::keyword(std::span<const Keyword> keywords) const {
  std::string word = required().text();
  std::vector<std::string_view> known;
  for (const Keyword& each : keywords) {
    if (each.name == word) return each.value;
    known.push_back(each.name);
  }
  refuse(fmt::format("unknown value '{}'{}", printable(word), did_you_mean(word, known)));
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

Json& Object::at(std::string_view path) {
  Json* place = json_.get();
  for (std::string_view key : split(path, '/')) place = &(*place)[std::string(key)];
  return *place;
}

Object& Object::copy(std::string_view path, const Json& value) {
  at(path) = value;
  return *this;
}

Object& Object::text(std::string_view path, std::string_view value) { return copy(path, value); }
Object& Object::number(std::string_view path, uint64_t value) { return copy(path, value); }
Object& Object::flag(std::string_view path, bool value) { return copy(path, value); }
Object& Object::texts(std::string_view path, const Words& values) { return copy(path, values); }

Object& Object::append(std::string_view path, const Object& item) {
  at(path).push_back(item.json());
  return *this;
}

}  // namespace brood::oci
