"""Which clients keep opening connections."""

from collections import Counter
from typing import Final

_PERIOD_SECONDS: Final = 5
_TOO_MANY_A_SECOND: Final = 10
_MOST_NAMED: Final = 10


class Reconnects:
    """It takes two periods in a row to be named, so that filling a large pool once is not enough."""

    def __init__(self, now: float) -> None:
        self.opened: Counter[str] = Counter()  # in this period, by configured name or else by address
        self.rates: dict[str, float] = {}  # connections a second of those that are named, the worst first
        self._began = now
        self._suspects: set[str] = set()

    def review(self, now: float) -> None:
        if (seconds := now - self._began) < _PERIOD_SECONDS:
            return
        least = _TOO_MANY_A_SECOND * seconds
        busy = Counter({client: count for client, count in self.opened.items() if count >= least})
        named = [
            (client, count / seconds) for client, count in busy.most_common() if client in self._suspects
        ]
        self.rates, self._suspects, self._began = dict(named[:_MOST_NAMED]), set(busy), now
        self.opened.clear()
