"""Turns the DSP's refusals into a pace: how many requests it may be sent a second.

A DSP that sheds what it cannot take may show no queue at all. When failures stand out, the pace is cut to a
little under the rate of successes. If they then thin out, they came from load: the pace doubles each second,
and once it has met the limit again it creeps. If not, their share is taken as usual for a while.
"""

from math import inf, log, sqrt
from typing import Final

from gateway.turns._learning.failures import Failures

_LEAST_SHARE: Final = 0.002  # of failures, that any DSP may have
_SLACK: Final = 0.01  # over the usual share, that is not worth a cut
_SEVERE: Final = 0.05  # likewise, that is no reason to hold back requests that are owed
_SURPRISE: Final = 12.0  # the logarithm of the odds against chance. Half will do near a known limit
_ENOUGH: Final = 12  # failures that a cut should have had, before their absence means anything
_HELPED: Final = 0.25  # of the failures, at the most, are left by a cut that helps
_MOST_CUTS: Final = 4  # at a known limit, since other gateways may take up what this one gives up. Else half
_SHORTEST_SECONDS: Final = 0.2  # over which a rate is counted
_RATE_FROM: Final = 30  # answers, if they come within a second
_CUT_TO: Final = 0.93  # of the rate of successes
_LOWEST_RATE: Final = 2.0  # which still shows when the DSP is back
_BACK_IN_SECONDS: Final = 7.0  # from a cut to the known limit, so that few top-ups are shed in meeting it
_CALM_SECONDS: Final = 3.0  # with nothing held back, after which the pace is lifted
_OUTGROWN: Final = 8  # times the limit that was met, at which it is lifted too
_LONGEST_RETRY_AFTER_SECONDS: Final = 30.0
_BELIEVED_SECONDS: Final = 120.0  # after which a usual share is tested again


def _is_over(share: float, failures: int, answers: int) -> bool:
    return failures - 2 * sqrt(failures) > share * answers


class Pace:
    def __init__(self) -> None:
        self.rate, self.capacity, self.count = inf, 0.0, Failures()
        self.only: str | None = None  # the user, if the failures are one user's
        self.is_confirmed = self.holds_owed = False
        self.quiet_until = self._changed_at = -inf  # the first is by the DSP's Retry-After
        self._usual: dict[str | None, tuple[float, float]] = {}  # by user or for all: a share, and until when
        self._share_before, self.blameless_at = 0.0, -inf  # when a cut last showed that load is no cause
        self.cuts = 0  # that have not yet been seen to help
        self.met_twice = False  # once may have been a moment's trouble

    def review(self, now: float, trip: float, read_to: float, *, holding: bool, queueing: bool) -> bool:
        """True if the DSP sheds from a queue. That is for the window to shorten.

        Refusals come back sooner than answers, so `read_to` says how far latency has been read.
        """
        count, seconds = self.count, now - self.count.start
        if self.cuts and seconds >= _SHORTEST_SECONDS:
            self._judge(now, trip)
        if self.cuts or now - self.count.start < _SHORTEST_SECONDS:
            return False
        is_read = queueing or read_to > count.start + _SHORTEST_SECONDS / 2 or seconds > 1 + 2 * trip
        return (is_read or count.asked_seconds > 0) and self._look(now, trip, holding, queueing)

    def rise(self, now: float, trip: float, pressed_at: float, *, holding: bool) -> None:
        since = now - max(self._changed_at, self.quiet_until if self.met_twice else -inf)
        if self.rate == inf or since <= 0:
            return
        if not self.capacity:  # everything was refused, so it is over when the DSP said or when answers come
            if now >= self.quiet_until:
                self.lift()
        elif min(now - pressed_at, since) > _CALM_SECONDS * (1 + self.cuts) + trip:
            self.lift()
        elif holding and self.cuts <= self.met_twice:
            part = since / max(_BACK_IN_SECONDS * self.met_twice, 1.0, 2 * trip)
            gain = _CUT_TO + (1 - _CUT_TO) * part * part * part if self.met_twice else _CUT_TO * 2**part
            self.rate = self.capacity * gain
            if gain > _OUTGROWN:
                self.lift()

    def lift(self) -> None:
        self.rate, self.only, self.capacity, self.cuts, self.quiet_until = inf, None, 0.0, 0, -inf
        self.is_confirmed, self.met_twice, self.count = False, False, Failures()

    def _usual_share(self, user: str | None, now: float) -> float:
        known = [self._usual[key] for key in (user, None) if key in self._usual]
        return max([_LEAST_SHARE, *(share for share, until in known if now < until)])

    def _look(self, now: float, trip: float, holding: bool, queueing: bool) -> bool:
        count, seconds = self.count, now - self.count.start
        user = None if self.is_confirmed and self.only is None else count.culprit()
        (failures, answers), usual = count.of(user), self._usual_share(user, now)
        expected, asked = usual * answers, min(count.asked_seconds, _LONGEST_RETRY_AFTER_SECONDS)
        if failures <= expected + _SLACK * answers or (failures == answers and not asked):
            self.count = Failures()  # nothing to mend, or an outage, which no pace would mend
            return False
        surprise = failures * log(failures / expected) - failures + expected
        is_early = 0 < answers - failures < _RATE_FROM and seconds <= 1
        if is_early or surprise < (_SURPRISE / 2 if self.is_confirmed else _SURPRISE):
            return False
        if (queueing or count.come_when_full()) and not asked:
            self.count = Failures()
            return user is None
        self.met_twice = self.is_confirmed and failures < answers
        self.only, self.quiet_until, self._share_before = user, now + asked, failures / answers
        self.capacity = (answers - failures) / (1 - usual) / seconds
        self.holds_owed = (self.met_twice and self.holds_owed) or _is_over(usual + _SEVERE, failures, answers)
        self.is_confirmed = self.is_confirmed or not self.capacity or (self.holds_owed and not holding)
        self._cut(now, self.capacity * _CUT_TO, trip)
        self.cuts = int(holding)
        self.count = self.count if holding else Failures()
        return False

    def _cut(self, now: float, rate: float, trip: float) -> None:
        self.rate, self._changed_at, self.cuts = max(_LOWEST_RATE, rate), now, self.cuts + 1
        self.count = Failures(now + max(trip, self.count.slowest_seconds) + _SHORTEST_SECONDS / 2, now)

    def _judge(self, now: float, trip: float) -> None:
        (failures, answers), usual = self.count.of(self.only), self._usual_share(self.only, now)
        excess = self._share_before - usual  # which takes more answers to see, the more is usual
        if max(answers * excess * excess / self._share_before, failures - usual * answers) < _ENOUGH:
            return
        if failures / answers - usual < _HELPED * excess:
            self.is_confirmed, self.cuts, self.count = True, 0, Failures()
            self.capacity = min(self.capacity, self.rate / _CUT_TO)
            self._changed_at = self._changed_at if self.met_twice else now
            if not self.capacity:
                self.lift()
        elif not self.capacity:
            self.count = Failures(now)
        elif _is_over(2 * self._share_before, failures, answers):  # the DSP has changed, so look again
            self.cuts = 0
        elif self.cuts < (_MOST_CUTS if self.met_twice else _MOST_CUTS // 2):
            self.holds_owed = _is_over(usual + _SEVERE, failures, answers)
            self._cut(now, self.rate * _CUT_TO * _CUT_TO, trip)
        else:
            share = max(self._share_before, (failures + sqrt(failures)) / answers)
            self._usual[self.only] = (min(1 - _SEVERE, share), now + _BELIEVED_SECONDS)
            self.blameless_at = now
            self.lift()
