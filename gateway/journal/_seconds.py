"""What each user was sending, and the state of the system, in each second that has entries.

History has much the same, but it may be switched off, and it soon lets go of quiet seconds.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Final, NamedTuple

from gateway.admission import terms
from gateway.journal._sink import plain
from gateway.proxy.tally import Key

_PLACES: Final = {terms.PRIORITY: 1, terms.PRIORITY_CEILING: 1, terms.EXEMPT: 2, terms.TRANSFORM_CEILING: 2}


class Sent(NamedTuple):
    ordinary: int = 0
    priority: int = 0
    transforms: int = 0
    refused: int = 0  # of those three


def _summed(parts: Iterable[Iterable[int]]) -> Sent:
    return Sent(*map(sum, zip(*parts, strict=True)))


class Summary(NamedTuple):
    """One gateway's second, as it is stored."""

    at: int
    node: str
    available: int
    mode: str
    dsp_state: str
    ordinary: int
    users: bytes  # compressed lines of a user and its `Sent`

    def of(self, user: str) -> Sent:
        line = zlib.decompress(self.users).decode().partition(f"\n{user}\t")[2].partition("\n")[0]
        return Sent(*map(int, line.split()))


class Counted(NamedTuple):
    """One gateway's second, as it was counted."""

    at: int
    node: str
    available: int
    mode: str
    dsp_state: str
    counts: Mapping[Key, int]

    def summary(self) -> Summary:
        users: defaultdict[str, list[int]] = defaultdict(lambda: [0, 0, 0, 0])
        for (user, _, outcome, reason), count in self.counts.items():
            sent = users[user]
            if outcome == terms.THROTTLED:
                sent[3] += count
                outcome = reason
            sent[_PLACES.get(outcome, 0)] += count
        lines = "".join([f"\n{plain(user)}\t{a} {b} {c} {d}" for user, (a, b, c, d) in users.items()])
        return Summary(*self[:5], sum([sent[0] for sent in users.values()]), zlib.compress(lines.encode(), 1))


class Scene(NamedTuple):
    """A second across every gateway, as one user met it."""

    sent: Sent
    ordinary: int
    available: int
    mode: str
    dsp_state: str
    is_open: bool  # it has not ended yet


def scene(summaries: list[Summary], user: str, node: str, *, is_open: bool) -> Scene | None:
    if not summaries:
        return None
    here = next((summary for summary in summaries if summary.node == node), summaries[0])
    sent, ordinary = _summed(each.of(user) for each in summaries), sum(each.ordinary for each in summaries)
    return Scene(sent, ordinary, here.available, here.mode, here.dsp_state, is_open)
