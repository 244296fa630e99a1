-- Decides one node's batch by the three rules of gateway/admission/memory.py, for the whole cluster.
-- KEYS[1] is the shared state. Every other key starts with its name, and so is in its hash slot.
local state, batch = KEYS[1], cjson.decode(ARGV[1])
local clock = redis.call('TIME')
local now = batch.now or clock[1] + clock[2] / 1e6
local since, KEEP_MS = now - batch.window, 10000

-- A window is a list of (time, running total before, running total after). Returns its count and oldest time.
local function count(key)
  while true do
    local first = redis.call('LINDEX', key, 0)
    if not first then return 0, now end
    local at, before = struct.unpack('ddd', first)
    if at > since then
      local _, _, after = struct.unpack('ddd', redis.call('LINDEX', key, -1))
      return after - before, at
    end
    redis.call('LPOP', key)
  end
end

local function add(key, more)
  if more == 0 then return end
  local last, total = redis.call('LINDEX', key, -1), 0
  if last then total = select(3, struct.unpack('ddd', last)) end
  redis.call('RPUSH', key, struct.pack('ddd', now, total, total + more))
  redis.call('PEXPIRE', key, KEEP_MS)
end

local saved = redis.call('HMGET', state, 'level', 'reshare_at', 'lend_from')
local level, reshare_at = tonumber(saved[1]) or 0, tonumber(saved[2]) or 0
-- If Redis has lost its data, nobody knows what the last second held, so nothing is lent for one.
local lend_from = tonumber(saved[3]) or (batch.resumed and now + 1 or 0)
local lending = batch.borrowing and now >= lend_from

add(state .. ':priority', batch.priority)
local left = batch.total - count(state .. ':priority')
local asked, passed = count(state .. ':asked'), count(state .. ':passed')
local asked_before, passed_before = asked, passed
local headroom = math.max(0, math.floor(math.min(batch.headroom[1] + left * batch.headroom[2], left * batch.headroom[3])))
local room = math.min(batch.available, left - headroom)

if now >= reshare_at or now < reshare_at - 10 then
  redis.call('ZREMRANGEBYSCORE', state .. ':active', '-inf', since)
  local active = redis.call('ZRANGE', state .. ':active', 0, -1)
  local spare, weight, over = room * batch.shared_out, 0, {}
  for _, user in ipairs(active) do
    local demand = count(state .. ':asked:' .. user)
    local allocation = tonumber(redis.call('HGET', state .. ':user:' .. user, 'allocation')) or 1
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
  reshare_at = now + math.max(batch.reshare, #active / 5000) -- less often when there are very many users
end

local answers = {}
for index, entry in ipairs(batch.users) do
  -- `settled` were decided by the node itself, and `taken` of those passed.
  local user, allocation, waiting, settled, taken = unpack(entry)
  local account = state .. ':user:' .. user
  local bucket = redis.call('HMGET', account, 'tokens', 'filled_at')
  local rate = math.min(allocation * (1 + level), batch.available)
  local tokens = math.min(rate + 1, (tonumber(bucket[1]) or 0) + rate * math.max(0, now - (tonumber(bucket[2]) or -1e9)))
  local had, oldest = count(state .. ':passed:' .. user)
  local modest = count(state .. ':asked:' .. user) + settled + waiting < rate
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
  local own = math.max(0, math.min(granted, allocation - count(state .. ':own:' .. user)))
  add(state .. ':own:' .. user, own)
  add(state .. ':passed:' .. user, granted + taken)
  add(state .. ':asked:' .. user, waiting + settled)
  redis.call('HSET', account, 'tokens', tokens, 'filled_at', string.format('%.6f', now), 'allocation', allocation)
  redis.call('PEXPIRE', account, KEEP_MS)
  redis.call('ZADD', state .. ':active', now, user)

  -- How long the node may refuse by itself: never past the next token, or the guarantee's return.
  local hold = 0
  if granted < waiting and had + granted >= allocation then
    hold = math.min(batch.reshare, oldest - since, lending and math.max(0, 1 - tokens) / rate or 1)
  end
  answers[index] = {granted, own, had, rate, hold}
end

add(state .. ':asked', asked - asked_before)
add(state .. ':passed', passed - passed_before)
redis.call('HSET', state, 'level', level, 'reshare_at', string.format('%.6f', reshare_at), 'lend_from', lend_from)
redis.call('PEXPIRE', state, KEEP_MS)
redis.call('PEXPIRE', state .. ':active', KEEP_MS)
return cjson.encode({asked = asked, priority = batch.total - left, answers = answers})
