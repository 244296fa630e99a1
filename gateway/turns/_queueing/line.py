"""A fair queue: each flow has a queue of its own, and the flow that has had least goes next."""

import heapq
from collections import Counter, deque
from collections.abc import Callable, Mapping
from math import inf
from typing import Final

from gateway.turns._ticket import WAITING, Ticket

Flow = tuple[str, str]  # a user, and which of its requests

_MARK_SECONDS: Final = 0.25  # so that a second ago is known to within a quarter


def _drop_settled(queue: deque[Ticket]) -> None:
    while queue and queue[0].state is not WAITING:
        queue.popleft()


class FairQueue:
    """Start-time fair queueing. A user's weight is split among its flows, so having several gains nothing."""

    def __init__(self) -> None:
        self.waiting = 0  # kept by the owner, since a ticket that leaves out of turn is only dropped later
        self.weights: Mapping[str, int] = {}  # 1 for a user who is not named
        self._queues: dict[Flow, deque[Ticket]] = {}
        self._flows_of: Counter[str] = Counter()
        self._order: list[tuple[float, float, Flow]] = []
        self._due: dict[Flow, float] = {}
        self._served = 0.0
        self._marks: deque[tuple[float, float]] = deque([(-inf, 0.0)])  # when `_served` stood where

    def join(self, ticket: Ticket, which: str) -> None:
        flow, lately = (ticket.user, which), self._served_lately(ticket.asked_at)
        if flow not in self._queues:
            self._queues[flow] = deque()
            self._flows_of[ticket.user] += 1
            due = max(lately, self._due.get(flow, 0.0))
            heapq.heappush(self._order, (due, ticket.asked_at, flow))
        queue = self._queues[flow]
        _drop_settled(queue)
        queue.append(ticket)
        if ticket.asked_at > self._marks[-1][0] + _MARK_SECONDS:
            self._marks.append((ticket.asked_at, self._served))

    def _served_lately(self, now: float) -> float:
        """A flow that was idle starts a second behind, so that sending in bursts costs it nothing."""
        marks = self._marks
        while marks and marks[0][0] < now - 1:
            marks.popleft()
        if not marks:
            marks.append((now, self._served))
        return marks[0][1]

    def next(self, may_go: Callable[[Ticket], bool]) -> Ticket | None:
        """Whose turn it is, among those who may go. Its flow is charged for the turn."""
        order, passed_over, found = self._order, [], None
        while order and found is None:
            due, _, flow = entry = heapq.heappop(order)
            queue, user = self._queues[flow], flow[0]
            _drop_settled(queue)
            if not queue:
                del self._queues[flow]
                self._flows_of[user] -= 1
            elif may_go(queue[0]):
                found, self._served = queue[0], max(self._served, due)
                self._due[flow] = max(due, self._marks[0][1]) + self._flows_of[user] / self.weights.get(
                    user, 1
                )
                heapq.heappush(order, (self._due[flow], found.asked_at, flow))
            else:
                passed_over.append(entry)
        for entry in passed_over:
            heapq.heappush(order, entry)
        return found
