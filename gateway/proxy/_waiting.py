"""Gives out turns every few milliseconds, for as long as any request waits for one."""

import asyncio
from collections.abc import Callable
from typing import Final

from gateway.turns import Dispatcher

_TICK_SECONDS: Final = 0.005


class Ticker:
    def __init__(self, turns: Dispatcher, clock: Callable[[], float]) -> None:
        self._turns, self._clock = turns, clock
        self._ticking = False

    def start(self) -> None:
        if not self._ticking:
            self._ticking = True
            asyncio.get_running_loop().call_later(_TICK_SECONDS, self._tick)

    def _tick(self) -> None:
        self._ticking = False
        if self._turns.any_waiting:
            self.start()
            self._turns.tick(self._clock())
