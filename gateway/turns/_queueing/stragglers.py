"""Finds the requests that later ones have long since overtaken.

They are waiting for a meter or a broken server, and not in the queue that the window is there to keep short.
If they kept their places, they would in time fill any window, while the DSP stood idle.
"""

from collections import deque
from collections.abc import Iterator
from math import inf
from typing import Final

from gateway.turns._ticket import SENT, Ticket

_LEAST_SECONDS: Final = 0.3  # by which a straggler has been overtaken
_MEDIANS: Final = 8  # on top of that. Even with a long tail, only one request in fifty takes so long
_SHORTEST_SECONDS: Final = 0.001  # so that the median can rise again from answers that took no time
_STEP: Final = 1.05  # by which each answer moves the median, so that it follows within a hundred


class Stragglers:
    def __init__(self) -> None:
        self._sent: deque[Ticket] = deque()
        self._median_seconds, self._overtaken_at = 1.0, -inf

    def left(self, ticket: Ticket) -> None:
        if not ticket.large:  # which is slow by nature, and keeps a worker
            self._sent.append(ticket)

    def answered(self, ticket: Ticket) -> None:
        """Only those that were timed are sure to have met the queue."""
        if ticket.timed and ticket.seconds < inf:
            median = self._median_seconds
            self._median_seconds = (
                median * _STEP if ticket.seconds > median else max(_SHORTEST_SECONDS, median / _STEP)
            )
            self._overtaken_at = max(self._overtaken_at, ticket.sent_at)

    def found(self) -> Iterator[Ticket]:
        sent, before = self._sent, self._overtaken_at - _LEAST_SECONDS - _MEDIANS * self._median_seconds
        while sent and (sent[0].state is not SENT or sent[0].sent_at < before):
            if (ticket := sent.popleft()).state is SENT:
                yield ticket
