"""Waiting for a turn, on the event loop."""

import asyncio
from collections.abc import Callable
from typing import Final

from gateway.admission._ticket import SENT, WAITING, Ticket
from gateway.proxy._dispatch import Dispatcher

_TICK_SECONDS: Final = 0.005


class Wait:
    """One request's. Having a turn is not yet leaving, since a connection to the DSP may have to be made."""

    def __init__(self, room: "WaitingRoom", ticket: Ticket) -> None:
        self._leaving, self._ticket = room.leaving, ticket
        self._settled, self._left = asyncio.Event(), asyncio.Event()
        self._behind: asyncio.Event | None = None
        if ticket.state is WAITING:
            ticket.wake = self._settle
        else:
            self._settle()

    def _settle(self) -> None:
        if self._ticket.state is SENT:
            meter = self._ticket.meter
            self._behind, self._leaving[meter] = self._leaving.get(meter), self._left
        self._settled.set()

    async def over(self) -> None:
        """Until it is refused or dropped, or has its turn and the one before it for that meter has left."""
        await self._settled.wait()
        if self._behind:
            await self._behind.wait()

    def left(self) -> None:
        self._left.set()
        if self._leaving.get(self._ticket.meter) is self._left:
            del self._leaving[self._ticket.meter]


class WaitingRoom:
    def __init__(self, turns: Dispatcher, clock: Callable[[], float]) -> None:
        self.leaving: dict[str, asyncio.Event] = {}  # by meter, the last with a turn that has yet to leave
        self._turns, self._clock = turns, clock
        self._ticking = False

    def enter(self, ticket: Ticket) -> Wait | None:
        """For a ticket that is waiting or sent. None if it can leave at once."""
        if ticket.state is SENT and ticket.meter not in self.leaving:
            return None
        if not self._ticking:
            self._tick_soon()
        return Wait(self, ticket)

    def _tick_soon(self) -> None:
        self._ticking = True
        asyncio.get_running_loop().call_later(_TICK_SECONDS, self._tick)

    def _tick(self) -> None:
        self._ticking = False
        if self._turns.any_waiting:
            self._tick_soon()
            self._turns.tick(self._clock())
