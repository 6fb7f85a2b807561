-- Every write to a Redis store, so that each is atomic and one round trip.
-- ARGV: the operation, the keys' time to live in seconds (0: for ever), the time, its arguments.
-- A sender's entries are one hash of "BASE|SIGNER" -> "COUNT TOTAL USED".
-- A record is a string "WEIGHT TOTAL TIME NOTE"; an address's records are listed in a sorted set.

local operation, ttl, now = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local NO_NETWORK, LOCAL = 'none|', 'local|'

local function number(value) return string.format('%.17g', value) end

local function keep(key, seconds)
  if seconds > 0 then redis.call('EXPIRE', key, seconds) else redis.call('PERSIST', key) end
end

local function figures(value)
  local a, b, c = string.match(value or '', '^(%S+) (%S+) (%S+)')
  return tonumber(a or ''), tonumber(b or ''), tonumber(c or '')
end

-- A damaged entry counts as none.
local function entry(value)
  local count, total = figures(value)
  if count and total and count >= 1 and total - total == 0 then return count, total end
  return 0, 0
end

local function put_entry(key, field, count, total)
  redis.call('HSET', key, field, string.format('%d %s %d', count, number(total), now))
  keep(key, ttl)
end

-- An index scores each record by when it expires. It sheds those long gone, and ends with its last one.
local function trim(index)
  redis.call('ZREMRANGEBYSCORE', index, '-inf', now - 86400)
  local last = redis.call('ZRANGE', index, -1, -1, 'WITHSCORES')[2]
  if last == 'inf' then
    redis.call('PERSIST', index)
  elseif last then
    redis.call('EXPIRE', index, tonumber(last) - now)
  end
end

local function drop_record(key, index)
  if index then
    redis.call('ZREM', index, key)
    trim(index)
  end
  return redis.call('DEL', key)
end

local function put_record(key, index, value, seconds)
  redis.call('SET', key, value)
  keep(key, seconds)
  if index then
    redis.call('ZADD', index, seconds > 0 and now + seconds or '+inf', key)
    trim(index)
  end
end

-- The fields and values that a look-up sees: a signer's on all networks, or just the one.
local function matching(key, field)
  local signer = string.match(field, '|[^|]*$')
  if signer == '|' then
    local value = redis.call('HGET', key, field)
    return value and { field, value } or {}
  end
  local all, found = redis.call('HGETALL', key), {}
  for i = 1, #all, 2 do
    if string.sub(all[i], -#signer) == signer then
      found[#found + 1], found[#found + 2] = all[i], all[i + 1]
    end
  end
  return found
end

local function history(found)
  local count, total = 0, 0
  for i = 2, #found, 2 do
    local more, points = entry(found[i])
    count, total = count + more, total + points
  end
  return count, total
end

-- Record.plus in records.py
local function plus(w1, s1, t1, w2, s2, t2, half_life)
  if t1 > now + 86400 and t2 <= now + 86400 then t1 = now end
  local time = math.max(t1, t2)
  local mine, theirs = 0.5 ^ ((time - t1) / half_life), 0.5 ^ ((time - t2) / half_life)
  return w1 * mine + w2 * theirs, s1 * mine + s2 * theirs, time
end

local function record(weight, total, time, note)
  return table.concat({ number(weight), number(total), number(time), note }, ' ')
end

-- What a record of these figures, or of none, holds after an add.
local function added(add, half_life, w, s, t)
  local weight, total, time = figures(add)
  if w then weight, total, time = plus(w, s, t, weight, total, time, half_life) end
  return record(weight, total, time, string.match(add, '%S*$'))
end

local function add_score(key, field, score, may_move)
  local count, total = history(matching(key, field))
  local old_count, old_total = entry(redis.call('HGET', key, field))
  if count == 0 and may_move then
    count, total = entry(redis.call('HGET', key, NO_NETWORK))
    if count > 0 then
      local own_site = redis.call('HGET', key, LOCAL)
      redis.call('DEL', key)
      if own_site then redis.call('HSET', key, LOCAL, own_site) end
      old_count, old_total = count, total
    end
  end
  put_entry(key, field, old_count + 1, old_total + tonumber(score))
end

local operations = {}

-- See Update in base.py. The update's `key`, `index` and `hash` are positions in KEYS.
function operations.update(json)
  local update = cjson.decode(json)
  local values, found = {}, {}
  for i = 1, update.records do values[i] = redis.call('GET', KEYS[i]) end
  if update.hash then
    found = matching(KEYS[update.hash], update.field)
    if update.fallback and history(found) == 0 then found = matching(KEYS[update.hash], NO_NETWORK) end
  end

  local receipt = update.receipt
  if receipt and values[receipt.key] then return { values, found } end

  for _, add in ipairs(update.adds) do
    local sum = added(add.value, update.half_life, figures(values[add.key]))
    put_record(KEYS[add.key], add.index and KEYS[add.index], sum, add.ttl)
  end
  if receipt then put_record(KEYS[receipt.key], receipt.index and KEYS[receipt.index], receipt.value, receipt.ttl) end
  if update.score then add_score(KEYS[update.hash], update.field, update.score, update.fallback) end
  return { values, found }
end

-- See Store.correct in base.py. KEYS: the hash; then any receipt, and its index. An empty score is none.
function operations.correct(field, score, receipt)
  local earlier = KEYS[2] and redis.call('GET', KEYS[2])
  local old_weight, old_total = figures(earlier)
  score = tonumber(score)
  if old_total == score then return earlier end
  local count, total = entry(redis.call('HGET', KEYS[1], field))
  if earlier and count > 0 then count, total = count - old_weight, total - old_total end
  if score then count, total = count + 1, total + score end
  if count > 0 then put_entry(KEYS[1], field, count, total) else redis.call('HDEL', KEYS[1], field) end
  if KEYS[2] and score then
    put_record(KEYS[2], KEYS[3], receipt, ttl)
  elseif KEYS[2] then
    drop_record(KEYS[2], KEYS[3])
  end
  return earlier
end

-- KEYS: records of one owner, then its index if it has one. For each record: what it must still hold, what it is
-- to hold, and its time to live. An empty value is no record. They come as JSON, since unpack gives at most 8000.
function operations.swap(json)
  local swaps = cjson.decode(json)
  local index = KEYS[#swaps + 1]
  for i, swap in ipairs(swaps) do
    if (redis.call('GET', KEYS[i]) or '') ~= swap[1] then return 0 end
  end
  for i, swap in ipairs(swaps) do
    local old, new, seconds = unpack(swap)
    if new == '' then
      drop_record(KEYS[i], index)
    elseif new ~= old then
      put_record(KEYS[i], index, new, seconds)
    end
  end
  return 1
end

-- KEYS: the hash and the index. The records that the index names are in the same slot.
function operations.replace(...)
  local gone = redis.call('HLEN', KEYS[1])
  for _, key in ipairs(redis.call('ZRANGE', KEYS[2], 0, -1)) do gone = gone + redis.call('DEL', key) end
  redis.call('DEL', KEYS[1], KEYS[2])
  if ... then
    redis.call('HSET', KEYS[1], ...)
    keep(KEYS[1], ttl)
  end
  return gone
end

-- KEYS: the hash.
function operations.merge_entry(field, value, overwrite)
  if overwrite ~= '1' and entry(redis.call('HGET', KEYS[1], field)) > entry(value) then return 0 end
  redis.call('HSET', KEYS[1], field, value)
  keep(KEYS[1], ttl)
  return 1
end

-- KEYS: the record, and its index if it has one.
function operations.merge_record(value, seconds, overwrite)
  local _, _, old_time = figures(redis.call('GET', KEYS[1]))
  local _, _, time = figures(value)
  if overwrite ~= '1' and old_time and old_time > time then return 0 end
  put_record(KEYS[1], KEYS[2], value, tonumber(seconds))
  return 1
end

-- KEYS: the hash. An empty count removes the entry whatever it holds.
function operations.discard_entry(field, count)
  if count ~= '' and entry(redis.call('HGET', KEYS[1], field)) ~= tonumber(count) then return 0 end
  return redis.call('HDEL', KEYS[1], field)
end

-- KEYS: as for merge_record. An empty time removes the record whatever it holds.
function operations.discard_record(time)
  local _, _, stored = figures(redis.call('GET', KEYS[1]))
  if time ~= '' and stored ~= tonumber(time) then return 0 end
  return drop_record(KEYS[1], KEYS[2])
end

-- KEYS: a key that nothing else uses. Tries each command that a message needs, and names one that fails.
-- A write that takes memory is first: once a script has written, Redis lets it go over maxmemory.
function operations.probe(records)
  local commands = { 'HSET a b', 'HGET a', 'HGETALL', ttl > 0 and 'EXPIRE 60' or 'PERSIST', 'DEL', 'GET' }
  if records == '1' then
    local more = { 'HDEL a', 'EXPIRE 60', 'ZADD 1 a', 'ZRANGE 0 0', 'ZREMRANGEBYSCORE 0 0', 'ZREM a', 'SET a', 'DEL' }
    more[#more + 1] = 'PERSIST' -- the site's secret and the admin's orders never expire
    for _, command in ipairs(more) do commands[#commands + 1] = command end
  end
  for _, command in ipairs(commands) do
    local words = {}
    for word in string.gmatch(command, '%S+') do words[#words + 1] = word end
    local reply = redis.pcall(words[1], KEYS[1], unpack(words, 2))
    if type(reply) == 'table' and reply.err then
      redis.pcall('DEL', KEYS[1])
      return redis.error_reply(reply.err .. ' (' .. words[1] .. ')')
    end
  end
end

return operations[operation](unpack(ARGV, 4))
