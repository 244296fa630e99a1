"""The HTTP engines of the traffic port. They only move bytes: the rules are in gateway/exchange.py."""

import socket
import ssl
from typing import Protocol

from gateway.gate import Gate


class Engine(Protocol):
    name: str

    @property
    def connections(self) -> int:
        """How many clients are connected."""

    async def start(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None: ...

    async def drain(self, seconds: float) -> None:
        """Stops accepting, and gives the requests under way this long to finish."""


def make_engine(gate: Gate) -> Engine:
    from gateway.engines.aiohttp_engine import AiohttpEngine

    return AiohttpEngine(gate)
