"""Turns the DSP's refusals and failures into a pace: how many requests it may be sent a second.

A DSP that sheds what it cannot take may show no queue at all. When failures stand out, the pace is cut to a
little under the rate of successes. If failures then stop, they came from load: the pace doubles each
second, and once it has met the limit again it creeps. If two cuts do not thin them, they have another cause
and are taken as normal.
Failures that all belong to one user pace that user alone.
"""

import math
from collections import Counter
from math import inf
from typing import Final

from gateway.turns._ticket import Ticket

_SHORTEST_SECONDS: Final = 0.2  # over which failures are counted
_LONGEST_SECONDS: Final = 10.0
_RATE_FROM: Final = 30  # answers
_BACK_AFTER: Final = 10  # answers
_FIRST_HOLD_SECONDS: Final = 1.0
_CUT_TO: Final = 0.93
_BACK_IN_SECONDS: Final = 7.0
_CUTS_IN_COMPANY: Final = 6  # at a known limit, other gateways may be taking up what this one gives up
_PROOF: Final = 8  # failures that a cut should have had, before their absence means anything
_CALM_SECONDS: Final = 3.0
_LONGEST_RETRY_AFTER_SECONDS: Final = 30.0


class Pace:
    def __init__(self) -> None:
        self.rate = inf
        self.only: str | None = None
        self.sure = False
        self.capacity = 0.0
        self.quiet_until = -inf  # by the DSP's Retry-After
        self._normal_share = self._share_before = self._rate_before = self._asked_seconds = 0.0
        self._cuts = 0  # that have not yet been seen to help
        self._answered_since_cut = 0
        self._met_twice = False  # once may have been a moment's trouble
        self._changed_at = self._counting_from = -inf
        self._answers = 0
        self._by_user = False  # whether answers are counted for each user too, which costs more
        self._answers_of: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()

    def heard(self, ticket: Ticket, now: float, shed: bool, retry_after: float) -> None:
        if ticket.sent_at < self._changed_at or now < self._counting_from:
            return
        if shed:
            if not self._by_user:
                self._close_clean_count(now)
                self._by_user = True
            self._failures[ticket.user] += 1
            self._asked_seconds = max(self._asked_seconds, retry_after)
        self._answers += 1
        if self._by_user:
            self._answers_of[ticket.user] += 1

    def review(
        self,
        now: float,
        round_trip_seconds: float,
        pressed_at: float,
        *,
        holding: bool,
        queueing: bool,
        read_to: float,
    ) -> bool:
        """True if the DSP sheds from a queue that can be seen. That is for the window to shorten.

        Refusals come back sooner than answers, so `read_to` says how far latency has been read.
        """
        shedding = False
        seconds = now - self._counting_from
        if self._cuts:
            self._judge(now, seconds, round_trip_seconds)
        elif not self._failures:
            if seconds > 0:
                self._close_clean_count(now)
        elif seconds >= _SHORTEST_SECONDS and (
            queueing
            or self._asked_seconds
            or read_to > self._counting_from + 0.1
            or seconds > 1 + 3 * round_trip_seconds
        ):
            shedding = self._look(now, seconds, round_trip_seconds, holding, queueing)
        if self.rate < inf and not self._cuts:
            self._raise(now, round_trip_seconds, pressed_at, holding)
        elif self._cuts and now - max(pressed_at, self._changed_at) > _LONGEST_SECONDS:
            self.lift()
        return shedding

    def _raise(self, now: float, round_trip_seconds: float, pressed_at: float, holding: bool) -> None:
        held_until = (
            self.quiet_until
            if self._met_twice
            else min(self.quiet_until, self._changed_at + _FIRST_HOLD_SECONDS)
        )
        if not self.capacity:  # everything was refused, so it is over when the DSP said or when answers come
            if now >= self.quiet_until or self._answered_since_cut >= _BACK_AFTER:
                self.lift()
        elif (since := now - max(self._changed_at, held_until)) < 0:
            return
        elif now - max(pressed_at, self._changed_at) > _CALM_SECONDS or since > 60:
            self.lift()
        elif holding and self._met_twice:
            back_in = max(_BACK_IN_SECONDS, 4 * round_trip_seconds)
            self.rate = self.capacity * (_CUT_TO + (1 - _CUT_TO) * (since / back_in) ** 3)
        elif holding:
            self.rate = self.capacity * _CUT_TO * math.pow(2, since / max(1.0, 2 * round_trip_seconds))

    def lift(self) -> None:
        self.rate, self.only, self.sure, self.capacity, self._cuts = inf, None, False, 0.0, 0
        self._met_twice, self.quiet_until = False, -inf

    def _count_afresh(self, now: float) -> None:
        self._counting_from, self._asked_seconds = now, 0.0
        self._answers, self._by_user = 0, self.rate < inf
        self._answers_of.clear()
        self._failures.clear()

    def _close_clean_count(self, now: float) -> None:
        self._answered_since_cut += self._answers
        self._normal_share *= math.pow(0.98, self._answers * self._normal_share)
        self._count_afresh(now)

    def _counts(self, user: str | None) -> tuple[int, int]:
        if user is None:
            return self._answers, self._failures.total()
        return self._answers_of[user], self._failures[user]

    def _look(
        self, now: float, seconds: float, round_trip_seconds: float, holding: bool, queueing: bool
    ) -> bool:
        ((worst, most),) = self._failures.most_common(1)
        others = self._failures.total() - most
        alone = others < max(1, 0.03 * most) and not (self.sure and self.only is None)
        answers, failures = self._counts(worst if alone else None)
        normal = answers * self._normal_share
        at_limit = self.sure and self.rate >= 0.97 * self.capacity > 0
        least = (
            max(3.0 if self._asked_seconds and failures == answers else 6.0, 0.02 * answers)
            + normal
            + 3 * math.sqrt(normal)
        )
        if failures < (2 if at_limit and self._met_twice and normal < 0.5 else least):
            if seconds > _LONGEST_SECONDS or (seconds > 1 and failures < max(2.0, 0.01 * answers)):
                self._normal_share = min(
                    self._normal_share, 0.9 * self._normal_share + 0.1 * failures / answers
                )
                self._count_afresh(now)
            return False
        asked = min(self._asked_seconds, _LONGEST_RETRY_AFTER_SECONDS)
        if failures == answers and not asked:  # an outage, which no pace would mend
            self._count_afresh(now)
            return False
        if queueing and not asked:
            self._count_afresh(now)
            return not alone
        if 0 < answers - failures < _RATE_FROM and seconds < 1.5:
            return False
        was_known = self._met_twice
        self._met_twice = (at_limit or self._met_twice) and failures < answers
        self.only, self.quiet_until = worst if alone else None, now + asked
        self.capacity = (answers - failures) / (1 - self._normal_share) / seconds
        self._share_before, self._rate_before = failures / answers, answers / seconds
        self.sure = self.sure or bool(asked) or not holding
        self._cut(now, max(2.0, self.capacity * _CUT_TO), round_trip_seconds)
        self._cuts = int(
            holding
            and self.capacity > 0
            and (not self._met_twice or not was_known or self._share_before > 0.2)
        )
        return False

    def _cut(self, now: float, rate: float, round_trip_seconds: float) -> None:
        self.rate, self._changed_at, self._answered_since_cut = rate, now, 0
        self._count_afresh(now + round_trip_seconds + 0.1)

    def _judge(self, now: float, seconds: float, round_trip_seconds: float) -> None:
        answers, failures = self._counts(self.only)
        proved = answers * self._share_before >= _PROOF
        if seconds < _SHORTEST_SECONDS or not (proved or failures >= _PROOF):
            return
        share = failures / answers
        if proved and share < max(self._share_before / 3, self._normal_share):
            self.sure, self._cuts, self._changed_at = True, 0, now
            self._count_afresh(now)
        elif self._cuts >= (_CUTS_IN_COMPANY if self._met_twice else 2) and (
            share < 0.15 or answers / seconds < max(2.5, 0.9 * self._rate_before)
        ):
            self._normal_share = min(0.95, 1.1 * max(share, self._share_before))
            self.lift()
            self._count_afresh(now)
        else:
            self.sure = self.sure or self._cuts >= 2  # delaying alone has not slowed the traffic
            self._cuts += 1
            self._cut(now, max(2.0, 0.85 * self.rate), round_trip_seconds)
