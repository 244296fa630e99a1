"""Whose handshake is worked on next."""

import asyncio
import heapq
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

_Place = tuple[int, asyncio.Future[None]]


class FairQueue:
    """A lock. Clients take turns, so do each client's addresses, and at one address the oldest goes first.

    With 500 connections waiting at one address, one from another is served second or third.
    """

    def __init__(self) -> None:
        self.waiting = 0
        self._holder: asyncio.Future[None] | None = None
        # Each dict is in the order of its turns, and each list is a heap.
        self._clients: dict[str, dict[str, list[_Place]]] = {}

    @asynccontextmanager
    async def turn(self, client: str, address: str, number: int) -> AsyncIterator[None]:
        """`number` is the connection's own, and rises with each."""
        granted = asyncio.get_running_loop().create_future()
        heapq.heappush(self._clients.setdefault(client, {}).setdefault(address, []), (number, granted))
        self.waiting += 1
        if self._holder is None:
            self._pass_on()
        try:
            await granted
            yield
        finally:
            self.waiting -= 1
            if self._holder is granted:
                self._pass_on()

    def _pass_on(self) -> None:
        self._holder = None
        while self._clients and self._holder is None:
            addresses = self._clients.pop(client := next(iter(self._clients)))
            places = addresses.pop(address := next(iter(addresses)))
            while places and self._holder is None:
                if not (granted := heapq.heappop(places)[1]).cancelled():
                    self._holder = granted
                    granted.set_result(None)
            if places:
                addresses[address] = places
            if addresses:
                self._clients[client] = addresses
