"""A count of the DSP's answers, and of the failures among them."""

from collections import Counter
from math import inf, sqrt
from typing import Final

from gateway.turns._learning.onset import FEWEST_TO_BLAME
from gateway.turns._ticket import Ticket

_ALONE: Final = 4  # times the others' share of failures, at which a user's are its own
_STANDARD_ERRORS: Final = 3


class Failures:
    def __init__(self, start: float = inf, sent_from: float = -inf) -> None:
        """With no `start` it starts at the first failure, so that a sound DSP costs nothing."""
        self.start, self._sent_from = start, sent_from
        self.asked_seconds = self.slowest_seconds = 0.0  # the longest Retry-After, and the slowest failure
        self._answers: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()
        self._loads = self._load_squares = self._failed_loads = 0.0  # sums, of the number in flight

    def heard(self, ticket: Ticket, now: float, failed: bool, retry_after: float) -> None:
        if failed and self.start == inf:
            self.start = now
        if now >= self.start and ticket.sent_at >= self._sent_from:
            self._answers[ticket.user] += 1
            self._loads += ticket.in_flight
            self._load_squares += ticket.in_flight * ticket.in_flight
            if failed:
                self._failures[ticket.user] += 1
                self._failed_loads += ticket.in_flight
                self.asked_seconds = max(self.asked_seconds, retry_after)
                self.slowest_seconds = max(self.slowest_seconds, now - ticket.sent_at)

    def of(self, user: str | None) -> tuple[int, int]:
        """Failures and answers, a user's or everyone's."""
        if user is None:
            return self._failures.total(), self._answers.total()
        return self._failures[user], self._answers[user]

    def culprit(self) -> str | None:
        """The user whose own the failures are, if there is one."""
        failures, answers = self.of(None)
        for user, own in self._failures.most_common(1):
            others = (failures - own) / max(1, answers - self._answers[user])
            if 2 * own > failures and own > _ALONE * others * self._answers[user]:
                return user
        return None

    def come_when_full(self) -> bool:
        """Whether those that failed left with more in flight than the rest, as when a short queue sheds."""
        failures, answers = self.of(None)
        mean = self._loads / answers
        error = sqrt(max(1.0, self._load_squares / answers - mean * mean) / failures)
        return mean >= FEWEST_TO_BLAME and self._failed_loads / failures > mean + _STANDARD_ERRORS * error
