-- The last second's counts, of one user or of the whole cluster, packed into one string. One command then
-- reads every ledger that a batch needs, and one writes them. This file is the first part of admit.lua.
--
-- The head holds the totals and the user's token bucket. Entries follow, oldest first. `other` counts priority
-- requests for the cluster, and those passed as `allocation` for a user.
--
-- An entry has two times, because a node reports what it passed a little later. Demand is counted from
-- `dated`, when Redis heard, so that what is not yet reported is made up for by what leaves late. The
-- guarantee is counted from `first_at`, the first arrival, so that no delay puts off its return.
local HEAD, ENTRY, ENTRY_BYTES, NEVER = '<ddddddd', '<ddfff', 28, -1e9
-- Counts that come within a grain of each other share an entry, which keeps a busy ledger short.
local FINE_GRAIN, COARSE_GRAIN = 0.004, 0.04
local MOST_LAG = 0.25 -- between an entry's two times
local pack, read, sub, min, max = struct.pack, struct.unpack, string.sub, math.min, math.max

-- Without the entries up to `since`. `packed` is false if Redis has none.
local function ledger_of(packed, since)
  local asked, passed, other, opened_at, tokens, filled_at, allocation, entries = 0, 0, 0, NEVER, 0, NEVER, 1, ''
  if packed then
    local from
    asked, passed, other, opened_at, tokens, filled_at, allocation, from = read(HEAD, packed)
    while from <= #packed do
      local dated, _, its_asked, its_passed, its_other, after = read(ENTRY, packed, from)
      if dated > since then break end
      asked, passed, other, from = asked - its_asked, passed - its_passed, other - its_other, after
    end
    entries = sub(packed, from)
  end
  return {
    asked = asked, passed = passed, other = other, opened_at = opened_at,
    tokens = tokens, filled_at = filled_at, allocation = allocation, entries = entries,
  }
end

local function packed_ledger(l)
  return pack(HEAD, l.asked, l.passed, l.other, l.opened_at, l.tokens, l.filled_at, l.allocation) .. l.entries
end

local function add(ledger, now, grain, first_at, asked, passed, other)
  if asked + passed + other == 0 then return end
  ledger.asked, ledger.passed, ledger.other = ledger.asked + asked, ledger.passed + passed, ledger.other + other
  local entries, opened_at = ledger.entries, ledger.opened_at
  if passed == 0 then first_at = math.huge end
  if now < opened_at + grain and entries ~= '' then
    local _, its_first_at, its_asked, its_passed, its_other = read(ENTRY, entries, #entries - ENTRY_BYTES + 1)
    local dated = grain > FINE_GRAIN and (opened_at + now) / 2 or opened_at
    ledger.entries = sub(entries, 1, -ENTRY_BYTES - 1)
      .. pack(ENTRY, dated, min(first_at, its_first_at), asked + its_asked, passed + its_passed, other + its_other)
  else
    ledger.opened_at, ledger.entries = now, entries .. pack(ENTRY, now, first_at, asked, passed, other)
  end
end

-- The three counts after a time. With a `lag`, the last two leave out whatever may have arrived before it.
local function counts(ledger, from, lag)
  local asked, passed, other, entries = ledger.asked, ledger.passed, ledger.other, ledger.entries
  for at = 1, #entries, ENTRY_BYTES do
    local dated, first_at, its_asked, its_passed, its_other = read(ENTRY, entries, at)
    if dated > from + lag then break end
    if dated <= from then asked = asked - its_asked end
    if dated <= from or first_at <= from then passed, other = passed - its_passed, other - its_other end
  end
  return asked, passed, other
end

-- Runs a command on any number of arguments, and lists the items of its replies. Lua can unpack only about
-- 8,000 values at once.
local function for_all(command, key, arguments)
  local items = {}
  for from = 1, #arguments, 1000 do
    local reply = redis.call(command, key, unpack(arguments, from, min(from + 999, #arguments)))
    if type(reply) == 'table' then
      for index = 1, #reply do items[from + index - 1] = reply[index] end
    end
  end
  return items
end
