"""The way to Redis: plain, over TLS or through Sentinel."""

from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from redis.asyncio import Redis
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel
from redis.backoff import NoBackoff

from allocator.errors import InputError
from gateway.cluster.settings import ClusterSettings
from gateway.settings import read_secret


def script(name: str) -> str:
    return Path(__file__).with_name(f"{name}.lua").read_text(encoding="utf-8")


def key_prefix(settings: ClusterSettings) -> str:
    return f"{{{settings.prefix}}}:1:"  # the braces keep every key in one hash slot; 1 is the format


def connect(settings: ClusterSettings) -> Redis:
    url = settings.redis_url or ""
    try:
        in_url: dict[str, Any] = dict(parse_url(url))
    except ValueError:
        raise InputError("cluster.redis_url is not a Redis URL such as redis://127.0.0.1:6379") from None
    # No retries: a script that may have run must not be counted twice.
    patience: dict[str, Any] = {
        "socket_timeout": 1,
        "socket_connect_timeout": 1,
        "retry": Retry(NoBackoff(), 0),
    }
    options = patience | {"password": read_secret(settings.password_file, settings.password_env)}
    if settings.ca:
        options["ssl_ca_certs"] = str(settings.ca)
    if not settings.sentinels:
        return Redis.from_url(url, **options)
    options |= {name: in_url[name] for name in ("username", "password", "db") if name in in_url}
    if url.startswith("rediss:"):
        options["ssl"] = True
    sentinel: Any = Sentinel
    master = urlsplit(url).netloc.rpartition("@")[2]
    client: Redis = sentinel(list(settings.sentinels), sentinel_kwargs=patience).master_for(master, **options)
    return client
