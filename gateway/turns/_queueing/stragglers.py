"""Finds the requests that later ones have long since overtaken.

They are waiting for a meter or a broken server, and not in the queue that the window is there to keep short.
If they kept their places, they would in time fill any window, while the DSP stood idle.
"""

from collections import deque
from collections.abc import Iterator
from math import inf
from statistics import median
from typing import Final

from gateway.turns._ticket import SENT, Ticket

_LEAST_SECONDS: Final = 0.3  # by which a straggler has been overtaken
_MEDIANS: Final = 8  # on top of that. Even with a long tail, only one request in fifty takes so long
_IN_ORDER_MEDIANS: Final = 3  # likewise, for an answer to count. Or late ones would come to be the median
_LATEST: Final = 15  # answers, so few that top-ups alone bring the median down soon after a pause


class Stragglers:
    def __init__(self) -> None:
        self._sent: deque[Ticket] = deque()
        self._latest = deque([1.0] * _LATEST, _LATEST)
        self._median_seconds, self._overtaken_at = 1.0, -inf

    def left(self, ticket: Ticket) -> None:
        if not ticket.large:  # which is slow by nature, and keeps a worker
            self._sent.append(ticket)

    def answered(self, ticket: Ticket) -> None:
        """Only those that were timed are sure to have met the queue."""
        if ticket.timed and ticket.seconds < inf and ticket.sent_at >= self._behind_by(_IN_ORDER_MEDIANS):
            self._latest.append(ticket.seconds)
            self._overtaken_at = max(self._overtaken_at, ticket.sent_at)

    def _behind_by(self, medians: int) -> float:
        return self._overtaken_at - _LEAST_SECONDS - medians * self._median_seconds

    def found(self) -> Iterator[Ticket]:
        self._median_seconds = median(self._latest)
        sent, before = self._sent, self._behind_by(_MEDIANS)
        while sent and (sent[0].state is not SENT or sent[0].sent_at < before):
            if (ticket := sent.popleft()).state is SENT:
                yield ticket
