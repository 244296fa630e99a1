"""One client connection, as the engines' shared code sees it."""

import asyncio
from typing import Final

from gateway.proxy.identity import Peer

# What a connection is doing. Only a BUSY one, whose request is with the DSP, is never timed out or evicted.
HANDSHAKE: Final = "handshake"
QUEUED: Final = "queued"  # its handshake is waiting for the gateway, so it is not timed out
IDLE: Final = "idle"
HEAD: Final = "head"
BODY: Final = "body"
BUSY: Final = "busy"
WRITING: Final = "writing"
LINGERING: Final = "lingering"


class Link:
    """Its engine keeps `phase`, `since` and `moved` up to date."""

    __slots__ = ("chain", "counted_as", "handshake", "heard", "moved", "peer", "phase", "since", "transport")

    def __init__(self, peer: Peer, now: float) -> None:
        self.peer, self.since = peer, now
        self.phase: str = HANDSHAKE
        self.moved = 0  # bytes of body read or to be written, which earn time
        self.heard = False  # whether a handshake has begun. A balancer's probe only connects
        self.chain: tuple[bytes, ...] = ()  # the client's certificates
        self.counted_as: str | None = None
        self.transport: asyncio.Transport | None = None
        self.handshake: asyncio.Task[None] | None = None
