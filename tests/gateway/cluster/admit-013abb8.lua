-- Decides one node's batch by the three rules of gateway/admission/memory.py, for the whole cluster.
-- KEYS[1] is the shared state. Every other key starts with its name, and so is in its hash slot.
local state, batch = KEYS[1], cjson.decode(ARGV[1])
local clock = redis.call('TIME')
local now = batch.now or clock[1] + clock[2] / 1e6
local since, KEEP_MS = now - batch.window, 10000

-- The cluster and each user have a list, with an entry for each batch of the last second. An entry holds
-- running totals from before and after its batch, so a count is the last entry less the first. OTHER counts
-- priority requests for the cluster, and those passed as `allocation` for a user. A user's entry is dated
-- AT its batch's first arrival, so that waiting for the batch does not put off the guarantee's return.
local LAYOUT = 'dddddddddd'
local AT, ASKED, PASSED, OTHER, AFTER, WRITTEN_AT, TOKENS, ALLOCATION = 1, 2, 3, 4, 3, 8, 9, 10

local function last_of(key)
  local packed = redis.call('LINDEX', key, '-1')
  return packed and {struct.unpack(LAYOUT, packed)} or {-1e9, 0, 0, 0, 0, 0, 0, -1e9, 0, 1}
end

-- The three counts since a time, and how many entries are older (-1 if all are).
local function counts(key, last, from)
  if last[AT] <= from then return 0, 0, 0, -1 end
  local older, bite = 0, 3
  while true do
    for _, packed in ipairs(redis.call('LRANGE', key, older, older + bite - 1)) do
      local at, asked, passed, other = struct.unpack('dddd', packed)
      if at > from then
        return last[ASKED + AFTER] - asked, last[PASSED + AFTER] - passed, last[OTHER + AFTER] - other, older
      end
      older = older + 1
    end
    bite = bite * 2
  end
end

-- Also drops the older entries. Says whether the key's expiry is due to be put off.
local function append(key, last, older, at, asked, passed, other, tokens, allocation)
  local a, p, o = last[ASKED + AFTER], last[PASSED + AFTER], last[OTHER + AFTER]
  local entry = {math.max(at, last[AT]), a, p, o, a + asked, p + passed, o + other, now, tokens, allocation}
  redis.call('RPUSH', key, struct.pack(LAYOUT, unpack(entry)))
  if older ~= 0 then redis.call('LTRIM', key, older, '-1') end
  local due = math.floor(now) ~= math.floor(last[WRITTEN_AT])
  if due then redis.call('PEXPIRE', key, KEEP_MS) end
  return entry, due
end

local saved = redis.call('HMGET', state, 'level', 'reshare_at', 'lend_from')
local level, reshare_at = tonumber(saved[1]) or 0, tonumber(saved[2]) or 0
-- If Redis has lost its data, nobody knows what the last second held, so nothing is lent for one.
local lend_from = tonumber(saved[3]) or (batch.resumed and now + 1 or 0)
local lending = batch.borrowing and now >= lend_from

local everyone, active = state .. ':everyone', state .. ':active'
local latest = last_of(everyone)
local asked_before, passed_before, priority, stale = counts(everyone, latest, since)
local asked, passed, left = asked_before, passed_before, batch.total - priority - batch.priority
local headroom = math.max(0, math.floor(math.min(batch.headroom[1] + left * batch.headroom[2], left * batch.headroom[3])))
local room = math.min(batch.available, left - headroom)

if now >= reshare_at or now < reshare_at - 10 then
  redis.call('ZREMRANGEBYSCORE', active, '-inf', since - 1) -- a score is up to a second old
  local users = redis.call('ZRANGE', active, 0, -1)
  local spare, weight, over = room * batch.shared_out, 0, {}
  for _, user in ipairs(users) do
    local key = state .. ':of:' .. user
    local last = last_of(key)
    local demand, allocation = counts(key, last, since), last[ALLOCATION]
    spare = spare - math.min(demand, allocation)
    if demand > allocation then
      over[#over + 1], weight = {demand, allocation}, weight + allocation
    end
  end
  table.sort(over, function(a, b) return a[1] / a[2] < b[1] / b[2] end)
  spare = math.max(0, spare)
  level = spare
  for _, want in ipairs(over) do
    level = spare / weight
    if want[1] - want[2] >= level * want[2] then break end
    spare, weight = spare - (want[1] - want[2]), weight - want[2]
  end
  if not batch.borrowing then level = 0 end
  reshare_at = now + math.max(batch.reshare, #users / 5000) -- less often when there are very many users
  redis.call('HSET', state, 'level', level, 'reshare_at', string.format('%.6f', reshare_at), 'lend_from', lend_from)
  redis.call('PEXPIRE', state, KEEP_MS)
end

local answers, throttled = {}, {}
for index, entry in ipairs(batch.users) do
  -- `settled` were decided by the node itself, and `taken` of those passed.
  local user, allocation, waiting, settled, taken = unpack(entry)
  local key = state .. ':of:' .. user
  local last = last_of(key)
  local wanted, had, own, older = counts(key, last, since)
  local rate = math.min(allocation * (1 + level), batch.available)
  local tokens = math.min(rate + 1, last[TOKENS] + rate * math.max(0, now - last[WRITTEN_AT]))
  local modest = wanted + settled + waiting < rate
  local granted = 0
  asked, passed, had = asked + settled, passed + taken, had + taken
  while granted < waiting do
    local demand = asked + granted + 1
    if had + granted < allocation and (not batch.recovering or passed + granted < left) then
      if tokens > 1 - allocation then tokens = tokens - 1 end
    elseif not lending then
      break
    elseif demand <= batch.available and demand <= left then
      if tokens >= 1 then tokens = tokens - 1 end
    elseif tokens < 1 then
      break
    elseif passed + granted < room + (modest and math.ceil(headroom / 2) or 0) then
      tokens = tokens - 1
    else
      tokens = math.min(tokens, 1 + rate * batch.kept_when_full)
      break
    end
    granted = granted + 1
  end
  asked, passed = asked + waiting, passed + granted
  own = math.max(0, math.min(granted, allocation - own))
  local newest, due = append(key, last, older, now - batch.waited, waiting + settled, granted + taken, own, tokens, allocation)
  if due then
    redis.call('ZADD', active, now, user)
    redis.call('PEXPIRE', active, KEEP_MS)
  end
  answers[index] = {granted, own, had, rate}
  if granted < waiting or settled > taken then throttled[#throttled + 1] = {answers[index], key, newest} end
end
latest = append(everyone, latest, stale, now, asked - asked_before, passed - passed_before, batch.priority, 0, 0)

-- For each user who is being refused, the most that could pass between now and the horizon: a credit, and a
-- rate at which it grows. The node refuses by itself whatever is over that.
if #throttled > 0 then
  local horizon = since + batch.reshare
  local demand, load, urgent = counts(everyone, latest, horizon)
  if not lending or demand >= math.min(batch.available, batch.total - urgent) then
    local free = math.max(0, math.min(batch.available, batch.total - urgent) + headroom - load)
    for _, each in ipairs(throttled) do
      local answer, key, last = unpack(each)
      local _, still_had = counts(key, last, horizon)
      answer[5], answer[6] = batch.reshare, math.max(0, last[ALLOCATION] - still_had)
      if lending then answer[6], answer[7] = answer[6] + math.max(0, math.min(last[TOKENS], free)), answer[4] end
    end
  end
end
return cjson.encode({asked = asked, priority = batch.total - left, answers = answers})
