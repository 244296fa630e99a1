"""When things happened, so as to count those of the last second exactly."""

from math import inf
from typing import Final

_COMPACT_FROM: Final = 32


class Times:
    """Times in order, of which only the latest `most` are kept.

    A deque would do, but compiled code can reach a list and plain attributes several times as fast.
    """

    __slots__ = ("_all", "_first", "_most", "count", "oldest")

    def __init__(self, most: int) -> None:
        self._all: list[float] = []
        self._first = 0
        self._most = most
        self.count = 0
        self.oldest = inf

    def add(self, now: float) -> None:
        self._all.append(now)
        self.count += 1
        if self.count > self._most:
            self._drop_oldest()
        elif self.count == 1:
            self.oldest = now

    def forget(self, since: float) -> None:
        """Those at or before then."""
        while self.oldest <= since:
            self._drop_oldest()

    def keep_at_most(self, most: int) -> None:
        self._most = most
        while self.count > most:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        self._first += 1
        self.count -= 1
        self.oldest = self._all[self._first] if self.count else inf
        if self._first > _COMPACT_FROM + self.count // 4:
            del self._all[: self._first]
            self._first = 0
