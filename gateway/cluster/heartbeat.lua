-- Notes that a node is alive, and lists those that are. Each member is a configuration's digest and a name.
local clock = redis.call('TIME')
local now, member, silence = clock[1] + clock[2] / 1e6, ARGV[1], tonumber(ARGV[2])
local is_new = redis.call('ZADD', KEYS[1], now, member)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - silence)
redis.call('EXPIRE', KEYS[1], 60)
return {is_new, redis.call('ZRANGE', KEYS[1], 0, -1)}
