-- Shares counts with gateways of release 013abb8 in a rolling upgrade. This is the second part of admit.lua.
--
-- Those keep a list for the cluster and for each user, dated by Redis's clock, which is `ahead` of ours. Each
-- entry has running totals from before and after one batch. While any of them is running, we read their entries
-- into our ledgers and add our own to their lists. Ours end in an extra byte, which they ignore.
local LISTED, LISTED_BYTES, LISTS_KEPT_SECONDS = 'dddddddddd', 80, 10

-- When one of them wrote the last entry of a list.
local function listed_at(key, ahead)
  local last = redis.call('LINDEX', key, '-1')
  return last and #last == LISTED_BYTES and select(8, read(LISTED, last)) - ahead or NEVER
end

-- Adds to a ledger whatever they have listed since our last entry.
local function read_list(ledger, key, since, ahead)
  local theirs, bite, ended = {}, 2, false
  while not ended do
    local entries = redis.call('LRANGE', key, -#theirs - bite, -#theirs - 1)
    ended = #entries < bite
    for index = #entries, 1, -1 do
      local entry = {read(LISTED, entries[index])}
      if #entries[index] > LISTED_BYTES or entry[1] - ahead <= since then
        ended = true
        break
      end
      theirs[#theirs + 1] = entry
    end
    bite = bite * 2
  end
  for index = #theirs, 1, -1 do
    local at, asked, passed, other, asked_after, passed_after, other_after, written_at, tokens = unpack(theirs[index])
    ledger.tokens, ledger.filled_at = tokens, written_at - ahead
    add(ledger, ledger.filled_at, FINE_GRAIN, at - ahead, asked_after - asked, passed_after - passed, other_after - other)
  end
end

-- Times are by Redis's clock. True for a list's first entry in each second.
local function write_list(key, ledger, now, first_at, asked, passed, other)
  local last, older = redis.call('LINDEX', key, '-1'), 0
  local at, a, p, o, written_at, _ = NEVER, 0, 0, 0, NEVER, nil
  if last then at, _, _, _, a, p, o, written_at = read(LISTED, last) end
  for _, entry in ipairs(redis.call('LRANGE', key, '0', '3')) do
    if read('d', entry) < now - 1 then older = older + 1 end
  end
  local totals = {max(first_at, at), a, p, o, a + asked, p + passed, o + other, now, ledger.tokens, ledger.allocation}
  redis.call('RPUSH', key, pack(LISTED, unpack(totals)) .. '\0')
  if older > 0 then redis.call('LTRIM', key, at < now - 1 and -1 or older, '-1') end
  if math.floor(now) ~= math.floor(written_at) then
    redis.call('EXPIRE', key, LISTS_KEPT_SECONDS)
    return true
  end
end

local function list_as_active(key, user, now)
  redis.call('ZADD', key, now, user)
  redis.call('EXPIRE', key, LISTS_KEPT_SECONDS)
end
