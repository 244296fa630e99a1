"""Tries everything that a gateway needs of Redis, on keys that no gateway reads."""

import secrets
from typing import Any, Final

from redis.exceptions import RedisError, ResponseError

from allocator.errors import InputError
from gateway.admission import Limits
from gateway.cluster._master import Master, explain
from gateway.cluster.authority import Ask, Authority
from gateway.cluster.connection import key_prefix, script
from gateway.config.cluster import ClusterSettings

# Those that a first call of each script does not reach. docs/cluster.md has the ACL that allows them all.
_COMMANDS: Final = (
    "HGET orders mode",
    "HGETALL orders",
    "HDEL orders none",
    "ZREM nodes none",
    "XADD seconds MINID ~ 0 * node none",
    "XRANGE seconds (0 + COUNT 1",
    "LRANGE admission:everyone 0 0",
    "LTRIM admission:everyone 0 -1",
    "RPUSH admission:everyone none",
)
_KEYS: Final = ("orders", "nodes", "seconds", "admission", "admission:users", "admission:everyone")


async def _eviction_warning(redis: Any) -> str:
    try:  # hosted services often forbid CONFIG GET
        policy = (await redis.info("memory")).get("maxmemory_policy")
    except ResponseError:
        policy = None
    if policy == "noeviction":
        return ""
    return (
        f"Redis's maxmemory-policy {f'is {policy}' if policy else 'could not be read with INFO'}. "
        "Make sure that it is noeviction, or a full Redis drops the gateways' counts, "
        "and each falls back to its own share of capacity."
    )


async def try_redis(settings: ClusterSettings) -> str:
    """Any warning. An InputError says what Redis refused."""
    master, prefix = Master(settings), f"{key_prefix(settings)}trial-{secrets.token_hex(4)}:"
    try:
        await master.renew()
        redis: Any = master.client
        try:
            await Authority(redis, prefix).decide(Limits(1, 1, {"A": 1}), [Ask("A", 1, 1)], 0)
            await redis.register_script(script("heartbeat"))([prefix + "nodes"], ["trial", 1])
            await redis.register_script(script("put"))([prefix + "orders"], ["mode", "", 60])
            for name, key, *rest in map(str.split, _COMMANDS):
                await redis.execute_command(name, prefix + key, *rest)
            return await _eviction_warning(redis)
        finally:
            for key in _KEYS:
                await redis.pexpire(prefix + key, 0)
    except (RedisError, OSError) as error:
        raise InputError(f"cannot use Redis (cluster.redis_url): {explain(error)}") from None
    finally:
        await master.close()
