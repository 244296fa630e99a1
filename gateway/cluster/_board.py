"""Carries the reports by which a cluster keeps one window, through a hash in Redis."""

import asyncio
import json
from typing import Any, Final

from gateway.proxy.gate import Gate
from gateway.turns import Learnt, Report

_SHORTEST_SECONDS: Final = 0.05
_IDLE_SECONDS: Final = 0.25
_CLUSTER_REPORTS_A_SECOND: Final = 500
_KEPT_SECONDS: Final = 10


class Board:
    def __init__(self, gate: Gate, node: str, prefix: str) -> None:
        self._gate, self._node, self._key = gate, node, prefix + "turns:1"

    async def pause(self) -> None:
        turns = self._gate.turns
        await asyncio.sleep(max(_SHORTEST_SECONDS, turns.nodes / _CLUSTER_REPORTS_A_SECOND))
        if turns.is_idle:
            await asyncio.sleep(_IDLE_SECONDS - _SHORTEST_SECONDS)

    async def post(self, redis: Any) -> None:
        turns, clock = self._gate.turns, self._gate.clock
        own, pipeline = turns.report(self._node, clock()), redis.pipeline(transaction=False)
        if gone := turns.peers.gone(clock()):
            pipeline.hdel(self._key, *gone)
        pipeline.hset(self._key, own.node, json.dumps(own)).expire(self._key, _KEPT_SECONDS)
        *_, posted = await pipeline.hgetall(self._key).execute()
        turns.hear(own, map(_report, posted.values()), clock())

    async def leave(self, redis: Any) -> None:
        await redis.hdel(self._key, self._node)


def _report(text: bytes) -> Report:
    *fields, learnt = json.loads(text)
    return Report._make([*fields, learnt and Learnt(*learnt)])
