-- Counts and decides one node's batch by the three rules of gateway/admission/memory.py, for the whole cluster.
-- It runs after ledger.lua and upgrade.lua, as one script. _wire.py packs its arguments and reads its reply.
-- After these four keys, which `keys_of` there names, comes the old release's list for each user of the batch.
local state, users_key, everyone_list, active_key = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local has_time, own_clock, borrowing, recovering, resumed, sent_at, total, available, new_priority, new_settled,
  new_taken, window, least_headroom, headroom_share, most_headroom, shared_out, kept_when_full, reshare_seconds =
  read('<BBBBBddddddddddddd', ARGV[1])
local saved = redis.call('HMGET', state, 'now', 'redis_now', 'lend_from', 'sharing', 'everyone', 'level',
  'began', 'last_user', 'last_user_at')

-- The cluster's time comes from the nodes' steady clocks, and never goes back: see authority.py. Redis's own
-- clock, which can be stepped, only gives a new node somewhere to start.
local clock = redis.call('TIME')
local redis_now, latest_now = clock[1] + clock[2] / 1e6, tonumber(saved[1])
local now = has_time == 1 and sent_at or (latest_now and latest_now + redis_now - tonumber(saved[2]) or redis_now)
now = max(now, latest_now or now)
-- At maxmemory, Redis lets a script go on only if its first write takes no memory.
redis.call('HDEL', state, 'now')
-- Keys expire by Redis's clock, so they are kept for longer than any likely step of it.
local since, KEPT_SECONDS = now - window, '604800'
local IDLE_SECONDS = 3 -- by when a bucket is full again, however deep in debt it was

local level, reshare_at, old_release_at = 0, 0, NEVER
if saved[4] then level, reshare_at, old_release_at = read('<ddd', saved[4]) end
-- Redis may have evicted either key. The count then begins again, and each node sees that `began` has changed.
local began, last_user = tonumber(saved[7]), saved[8]
local lost_users = last_user and tonumber(saved[9]) > since and not redis.call('HGET', users_key, last_user)
if lost_users or not began then
  began = redis_now
  redis.call('HSET', state, 'began', began, 'last_user_at', NEVER)
end
-- If Redis has lost its data, nobody knows what the last second held, so nothing is lent for one.
local lend_from = tonumber(saved[3]) or (resumed == 1 and now + 1 or 0)
local lending = borrowing == 1 and now >= lend_from

local everyone, ahead = ledger_of(saved[5], since), own_clock == 1 and redis_now - now or 0
old_release_at = max(old_release_at, min(now, listed_at(everyone_list, ahead)))
local upgrading = now < old_release_at + LISTS_KEPT_SECONDS
if upgrading then read_list(everyone, everyone_list, since, ahead) end

local asked, passed = everyone.asked + new_settled, everyone.passed + new_taken
local left = total - everyone.other - new_priority
local headroom = max(0, math.floor(min(least_headroom + left * headroom_share, left * most_headroom)))
local room = min(available, left - headroom)

if now >= reshare_at or now < reshare_at - 10 then
  local fields = redis.call('HGETALL', users_key)
  local spare, weight, over, idle = room * shared_out, 0, {}, {}
  for index = 2, #fields, 2 do
    local ledger = ledger_of(fields[index], since)
    local demand, allocation = ledger.asked, ledger.allocation
    spare = spare - min(demand, allocation)
    if demand > allocation then
      over[#over + 1], weight = {demand, allocation}, weight + allocation
    elseif ledger.filled_at < now - IDLE_SECONDS then
      idle[#idle + 1] = fields[index - 1]
    end
  end
  for_all('HDEL', users_key, idle)
  table.sort(over, function(a, b) return a[1] / a[2] < b[1] / b[2] end)
  spare = max(0, spare)
  level = spare
  for _, want in ipairs(over) do
    level = spare / weight
    if want[1] - want[2] >= level * want[2] then break end
    spare, weight = spare - (want[1] - want[2]), weight - want[2]
  end
  if borrowing == 0 then level = 0 end
  reshare_at = now + max(reshare_seconds, #fields / 2 / 5000) -- less often when there are very many users
  redis.call('HSET', state, 'lend_from', lend_from)
  redis.call('EXPIRE', state, KEPT_SECONDS)
end
-- The old release has seen every user, and our ledgers lack those who have come only to it.
if old_release_at > since then level = tonumber(saved[6]) or level end

local names, from = {}, 1
while from <= #ARGV[2] do names[#names + 1], from = read('<I4c0', ARGV[2], from) end
local found, ledgers, fields, answers, throttled = for_all('HMGET', users_key, names), {}, {}, {}, {}
local ANSWER, any_new = '<dddddddddd', false
from = 1
for index, user in ipairs(names) do
  -- `settled` were decided by the node itself. It passed `taken` of those, and `taken_own` as `allocation`.
  local allocation, waiting, settled, taken, taken_own, waited
  allocation, waiting, settled, taken, taken_own, waited, from = read('<dddddd', ARGV[3], from)
  local ledger = ledgers[user] or ledger_of(found[index], since)
  ledgers[user], any_new = ledger, any_new or not found[index]
  if upgrading then read_list(ledger, KEYS[4 + index], since, ahead) end

  local had, own, _ = ledger.passed, ledger.other, nil
  if had + taken + waiting > allocation then _, had, own = counts(ledger, since, MOST_LAG) end
  had, own = had + taken, own + taken_own
  local rate = min(allocation * (1 + level), available)
  local tokens = min(rate + 1, ledger.tokens + rate * max(0, now - ledger.filled_at))
  if taken > 0 then
    tokens = max(tokens - taken_own, min(tokens, -allocation))
    tokens = max(tokens - (taken - taken_own), min(tokens, 0))
  end
  local modest = ledger.asked + settled + waiting < rate
  local granted = 0
  while granted < waiting do
    local demand = asked + granted + 1
    if had + granted < allocation and (recovering == 0 or passed + granted < left) then
      if tokens > 1 - allocation then tokens = tokens - 1 end
    elseif not lending then
      break
    elseif demand <= available and demand <= left then
      if tokens >= 1 then tokens = tokens - 1 end
    elseif tokens < 1 then
      break
    elseif passed + granted < room + (modest and math.ceil(headroom / 2) or 0) then
      tokens = tokens - 1
    else
      tokens = min(tokens, 1 + rate * kept_when_full)
      break
    end
    granted = granted + 1
  end
  asked, passed = asked + waiting, passed + granted

  local granted_own = own < allocation and min(granted, allocation - own) or 0
  local grain = waiting == 0 and taken == settled and COARSE_GRAIN or max(FINE_GRAIN, waited / 2)
  ledger.tokens, ledger.filled_at, ledger.allocation = tokens, now, allocation
  add(ledger, now, grain, now - waited, waiting + settled, granted + taken, granted_own + taken_own)
  fields[2 * index - 1], fields[2 * index] = user, packed_ledger(ledger)
  if upgrading then
    local its_counts = {waiting + settled, granted + taken, granted_own + taken_own}
    if write_list(KEYS[4 + index], ledger, now + ahead, now + ahead - waited, unpack(its_counts)) then
      list_as_active(active_key, user, now + ahead)
    end
  end
  answers[index + 1] = pack(ANSWER, granted, granted_own, had, own, ledger.asked, ledger.passed, rate, 0, 0, 0)
  if granted < waiting or settled > taken then throttled[#throttled + 1] = {index + 1, ledger} end
end
for_all('HSET', users_key, fields)
if any_new or (#names > 0 and math.floor(now) ~= math.floor(everyone.opened_at)) then
  redis.call('EXPIRE', users_key, KEPT_SECONDS)
end

if upgrading then
  write_list(everyone_list, everyone, now + ahead, now + ahead, asked - everyone.asked, passed - everyone.passed, new_priority)
end
add(everyone, now, FINE_GRAIN, now, asked - everyone.asked, passed - everyone.passed, new_priority)
redis.call(
  'HSET', state, 'now', now, 'redis_now', redis_now,
  'sharing', pack('<ddd', level, reshare_at, old_release_at), 'everyone', packed_ledger(everyone),
  unpack(#names > 0 and {'last_user', names[1], 'last_user_at', now} or {})
)

-- For each user who is being refused, the most that could pass between now and the horizon: a credit, and a
-- rate at which it grows. The node refuses by itself whatever is over that.
if #throttled > 0 then
  local horizon = since + reshare_seconds
  local demand, load, urgent = counts(everyone, horizon, 0)
  if not lending or demand >= min(available, total - urgent) then
    local free = max(0, min(available, total - urgent) + headroom - load)
    for _, each in ipairs(throttled) do
      local answer, ledger = {read(ANSWER, answers[each[1]])}, each[2]
      local _, still_had = counts(ledger, horizon, MOST_LAG)
      local credit, refill = max(0, ledger.allocation - still_had), 0
      if lending then credit, refill = credit + max(0, min(ledger.tokens, free)), answer[7] end
      answer[8], answer[9], answer[10] = reshare_seconds, credit, refill
      answers[each[1]] = pack(ANSWER, unpack(answer, 1, 10))
    end
  end
end
-- The old release would count a late report as recent, and so refuse a user who is inside its allocation.
local leasing = lending and recovering == 0 and not upgrading
answers[1] = pack('<ddddddB', now, redis_now - now, began, asked, passed, total - left, leasing and 1 or 0)
return table.concat(answers)
