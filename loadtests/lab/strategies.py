"""Retry strategies. They do no I/O and are handed the time, so the simulator and Locust run the same code."""

import runpy
from random import Random
from typing import Final, NamedTuple

from allocator.errors import InputError
from allocator.files import did_you_mean
from gateway.admission import terms


class Answer(NamedTuple):
    """What a client learns from one response."""

    status: int  # 0 if there was no response
    outcome: str = ""  # Throttle-Class, or "throttled" if there is a Throttle-Reason
    allocation: int = 0  # q of RateLimit-Policy
    remaining: int = 0  # r of RateLimit
    warning: str = ""
    retry_after: int = 0


class Strategy:
    """Never retries. One instance serves all of a user's requests. Times are in seconds."""

    def __init__(self, random: Random) -> None:
        self.random = random

    def hold(self, srv: str, now: float) -> float:
        """0 to send now, or how long to wait before being asked again."""
        return 0

    def heard(self, srv: str, answer: Answer, now: float) -> None:
        """Told of every answer."""

    def retry(self, attempt: int, answer: Answer) -> float | None:
        """How long to wait after this failed attempt (the first is 1), or None to give up."""
        return None


class Immediate(Strategy):
    def retry(self, attempt: int, answer: Answer) -> float | None:
        return 0


class Fixed(Strategy):
    def retry(self, attempt: int, answer: Answer) -> float | None:
        return 1


def _doubling(attempt: int) -> float:
    return min(30.0, 2.0 ** min(attempt - 1, 5))


class Exponential(Strategy):
    def retry(self, attempt: int, answer: Answer) -> float | None:
        return _doubling(attempt)


class FullJitter(Strategy):
    def retry(self, attempt: int, answer: Answer) -> float | None:
        return self.random.uniform(0, _doubling(attempt))


class RetryAfter(FullJitter):
    """The header is in whole seconds, so a random part of a second is added."""

    def retry(self, attempt: int, answer: Answer) -> float | None:
        if answer.retry_after:
            return answer.retry_after + self.random.random()
        return super().retry(attempt, answer)


class Budget(FullJitter):
    """Each success earns a fifth of a retry, and at most 100 are saved."""

    _saved = 100.0

    def heard(self, srv: str, answer: Answer, now: float) -> None:
        if answer.status == 200:
            self._saved = min(100.0, self._saved + 0.2)

    def retry(self, attempt: int, answer: Answer) -> float | None:
        if self._saved < 1:
            return None
        self._saved -= 1
        return super().retry(attempt, answer)


class Paced(RetryAfter):
    """Sends freely until warned. Then starts from its allocation, probes for spare and backs off if refused."""

    _LONGEST_HOLD: Final = 4.0

    def __init__(self, random: Random) -> None:
        super().__init__(random)
        self._unmetered: set[str] = set()
        self._rate = self._free_at = self._queue_ends = self._cut_at = 0.0

    def hold(self, srv: str, now: float) -> float:
        if not self._rate or srv in self._unmetered:
            return 0
        if self._free_at <= now:
            self._free_at = max(self._free_at, now - 0.5) + 1 / self._rate
            return 0
        if self._queue_ends - now > self._LONGEST_HOLD:
            return self.random.uniform(0.5, 1) * self._LONGEST_HOLD
        self._queue_ends = max(self._queue_ends, self._free_at) + 1 / self._rate
        return self._queue_ends - now

    def heard(self, srv: str, answer: Answer, now: float) -> None:
        if answer.outcome in (terms.PRIORITY, terms.EXEMPT):
            self._unmetered.add(srv)
        elif answer.outcome == terms.THROTTLED:
            if now >= self._cut_at:
                self._rate, self._cut_at = max(answer.allocation, self._rate * 0.7, 1), now + 1
        elif answer.outcome and (self._rate or answer.warning):
            step = 0.2 if answer.warning and not answer.remaining else 0.5
            # The rate grows only while it holds requests back, or a quiet spell would lift it for ever.
            self._rate = max(answer.allocation, self._rate + step * (self._queue_ends > now))


STRATEGIES: Final[dict[str, type[Strategy]]] = {
    "none": Strategy,
    "immediate": Immediate,
    "fixed": Fixed,
    "exponential": Exponential,
    "full-jitter": FullJitter,
    "retry-after": RetryAfter,
    "budget": Budget,
    "paced": Paced,
}


def find_strategy(name: str) -> type[Strategy]:
    """A built-in name, or FILE.py:CLASS, which runs that file."""
    if name in STRATEGIES:
        return STRATEGIES[name]
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        hint = did_you_mean(name, STRATEGIES) or f"; use FILE.py:CLASS or one of {', '.join(STRATEGIES)}"
        raise InputError(f"there is no strategy {name!r}{hint}")
    try:
        found = runpy.run_path(file).get(attribute)
    except Exception as error:
        raise InputError(f"cannot be loaded: {type(error).__name__}: {error}", file=file) from None
    if not (isinstance(found, type) and issubclass(found, Strategy)):
        raise InputError(f"has no subclass of Strategy called {attribute!r}", file=file)
    return found
