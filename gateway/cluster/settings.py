"""The `[cluster]` section."""

from gateway.settings import Section


class ClusterSettings(Section):
    redis_url: str | None = None
    prefix: str = "fairgate"
