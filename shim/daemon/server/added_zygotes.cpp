#include "shim/daemon/server/added_zygotes.h"

#include <algorithm>

#include "policy/ownership.h"

namespace brood::daemon {

struct AddedZygotes::Addition {
  TenantName tenant;
  Entry entry;
  Added done;
  uint64_t generation = 0;  // of the config that its zygote was made from
  events::Subscription step;
  events::Subscription next_step;

  void finish(const Result<std::string>& outcome) { std::exchange(done, nullptr)(outcome); }
};

Result<AddedZygotes::Handle> AddedZygotes::make(const TenantName& tenant,
                                                const state::ZygoteRecord& record) {
  if (!record.damage.empty()) return fail("{}; add it again, or remove it", record.damage);
  ZygoteConfig zygote =
      TRY(added_zygote(config_, tenant, record.name, record.parent, record.preload));
  TRY(core_.check_can_own());
  return jobs::make_owned_zygote(core_, tenants_, config_, declared_, std::move(zygote),
                                 [this] { make_room(); });
}

Result<AddedZygotes::Handle> AddedZygotes::find(const TenantName& tenant, const std::string& name) {
  const state::ZygoteRecord* record = tenants_.added_zygote(tenant, name);
  if (record == nullptr) return nullptr;
  auto entry = entries_.find({tenant, name});
  if (entry != entries_.end() && entry->second.record == *record) return entry->second.zygote;
  Handle zygote = TRY(context(make(tenant, *record), "zygote {}", name));
  install(tenant, {*record, zygote});
  return zygote;
}

void AddedZygotes::install(const TenantName& tenant, Entry entry) {
  Entry& place = entries_[{tenant, entry.record.name}];
  if (place.zygote) place.zygote->retire();
  place = std::move(entry);
}

std::vector<AddedZygotes::Handle> AddedZygotes::running() const {
  std::vector<Handle> found;
  for (const auto& [key, entry] : entries_) {
    if (entry.zygote->is_running()) found.push_back(entry.zygote);
  }
  return found;
}

void AddedZygotes::make_room() {
  std::vector<Handle> others = running();
  size_t count = others.size() + adding_->size();
  if (count <= most_running_) return;
  std::ranges::sort(others, {}, &pool::OwnedZygote::last_used);
  for (const Handle& zygote : others) {
    if (count > most_running_ && zygote->rest()) --count;
  }
}

Result<events::Subscription> AddedZygotes::add(const TenantName& tenant,
                                               jobs::Tenants::Making making,
                                               state::ZygoteRecord record, Added done) {
  const TenantConfig* section = tenants_.config_of(tenant);
  size_t most = section != nullptr ? section->most_zygotes : TenantConfig().most_zygotes;
  if (most == 0) return fail("tenant {} may add no zygote: its 'max-zygotes' is 0", tenant.str());
  if (adding_->count(tenant) >= most) {
    return fail("busy: tenant {} is adding {} zygotes already", tenant.str(), most);
  }
  auto share = static_cast<long>(most_running_ / 2);
  if (std::ranges::count_if(*adding_, [&](const TenantName& other) {
        return tenants_.config_of(other) == section;
      }) >= share) {
    return fail("busy: the tenants of this section are adding {} zygotes already", share);
  }
  Handle zygote = TRY(make(tenant, record));
  auto addition = std::make_shared<Addition>(
      Addition{tenant, {std::move(record), std::move(zygote)}, std::move(done), generation_});
  addition->step =
      tenants_.open(tenant, making, [this, &work = *addition, most](const auto& opened) {
        if (!opened) return work.finish(Failure(opened.error()));
        if (tenants_.added_zygotes(work.tenant).size() >= most &&
            tenants_.added_zygote(work.tenant, work.entry.record.name) == nullptr) {
          return work.finish(
              fail("tenant {} has the {} zygotes that 'max-zygotes' allows; remove one",
                   work.tenant.str(), most));
        }
        preload(work);
      });
  return events::Subscription(
      [addition, adding = adding_, place = adding_->insert(tenant)] { adding->erase(place); });
}

// Each step comes later than its cause, since the end of the addition may be the end of the zygote.
void AddedZygotes::preload(Addition& addition) {
  addition.step = addition.entry.zygote->when_preloaded([this, &addition](const Result<>& outcome) {
    addition.step = core_.loop->after({}, [this, &addition, outcome] {
      outcome ? prove(addition) : addition.finish(Failure(outcome.error()));
    });
  });
}

// It must make a spare before it takes the place of one that works.
void AddedZygotes::prove(Addition& addition) {
  pool::OwnedZygote& zygote = *addition.entry.zygote;
  addition.step = {};
  if (zygote.state() == pool::ZygoteHandle::State::kFailed) {
    return addition.finish(fail("{}", zygote.last_failure()));
  }
  if (zygote.state() != pool::ZygoteHandle::State::kStarting ||
      tenants_.added_zygote(addition.tenant, addition.entry.record.name) == nullptr) {
    addition.step = zygote.output().when_read([this, &addition] { save(addition); });
    return;
  }
  addition.step = zygote.observe([this, &addition] {
    addition.next_step = core_.loop->after({}, [this, &addition] { prove(addition); });
  });
}

void AddedZygotes::save(Addition& addition) {
  auto on_saved = [this, &addition](const Result<>& saved) {
    if (saved && addition.generation == generation_) install(addition.tenant, addition.entry);
    addition.finish(saved.map([&] { return addition.entry.zygote->output().text(); }));
  };
  addition.step = tenants_.save_zygote(addition.tenant, addition.entry.record, on_saved);
}

void AddedZygotes::stop(const TenantName& tenant, const std::optional<std::string>& name) {
  std::erase_if(entries_, [&](const auto& entry) {
    const auto& [owner, own_name] = entry.first;
    if (owner != tenant || (name && own_name != name)) return false;
    entry.second.zygote->stop();
    return true;
  });
}

void AddedZygotes::retire_all() {
  ++generation_;
  for (auto& [key, entry] : std::exchange(entries_, {})) entry.zygote->retire();
}

}  // namespace brood::daemon
