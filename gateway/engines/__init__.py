"""The HTTP engines of the traffic port. They only move bytes: the rules are in gateway/proxy/."""

from importlib.util import find_spec

from gateway.engines.base import Engine
from gateway.proxy.gate import Gate

__all__ = ["make_engine"]


def make_engine(gate: Gate) -> Engine:
    wanted = gate.config.listen.engine
    if wanted == "httptools" or (wanted == "auto" and find_spec("uvloop")):
        from gateway.engines.httptools_engine import HttptoolsEngine

        return HttptoolsEngine(gate)
    from gateway.engines.aiohttp_engine import AiohttpEngine

    return AiohttpEngine(gate)
