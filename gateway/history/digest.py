"""What happened in a stretch of time, in a form that adds up: seconds to minutes, minutes to a report.

A packed digest is a zlib stream of JSON with the figures of format 1, then a second with those that format 2
added. A format 1 reader fails on a key that it does not know, but stops at the end of the first stream.
So gateways of both formats can read each other's digests during an upgrade.
"""

import json
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.admission.terms import (
    EXEMPT,
    PRIORITY,
    PRIORITY_CEILING,
    THROTTLED,
    TOO_MANY_BYTES,
    TOO_MANY_IN_FLIGHT,
    TRANSFORM_CEILING,
)
from gateway.history._dsp import DspHealth
from gateway.proxy import Rejected, largest
from gateway.proxy.tally import Key, Second


class Standing(NamedTuple):
    allocation: int
    peak: int  # the most ordinary requests sent in a second
    seconds_over: int


class Totals(NamedTuple):
    """Exempt requests count against nothing, so they are in none of these."""

    demand: int
    admitted: int
    throttled: int
    would_throttle: int
    priority: int


def totals_of(counts: Mapping[Key, int]) -> Totals:
    admitted = throttled = would_throttle = priority = 0
    for (_, _, outcome, reason), count in counts.items():
        if outcome == THROTTLED:
            throttled += count
            continue
        if reason:
            would_throttle += count
        if outcome == PRIORITY:
            priority += count
        if outcome != EXEMPT:
            admitted += count
    return Totals(admitted + throttled, admitted, throttled, would_throttle, priority)


def ordinary_demand(counts: Mapping[Key, int]) -> dict[str, int]:
    """By user, including as 0 those who sent only priority or exempt requests."""
    demand: dict[str, int] = {}
    for key, count in counts.items():
        demand[key[0]] = demand.get(key[0], 0) + (count if _is_ordinary(key, counts) else 0)
    return demand


def _is_ordinary(key: Key, counts: Mapping[Key, int]) -> bool:
    user, srv, outcome, reason = key
    if outcome in (PRIORITY, EXEMPT) or reason in (PRIORITY_CEILING, TRANSFORM_CEILING):
        return False
    if reason in (TOO_MANY_IN_FLIGHT, TOO_MANY_BYTES):  # given to any kind: those that passed show which
        return (user, srv, PRIORITY, "") not in counts and (user, srv, EXEMPT, "") not in counts
    return True


def _stream(document: object) -> bytes:
    return zlib.compress(json.dumps(document, separators=(",", ":")).encode(), 1)


@dataclass
class Digest:
    at: int
    total: int = 0
    available: int = 0
    peak_demand: int = 0
    peak_admitted: int = 0
    peak_priority: int = 0
    past_reserve: int = 0
    dsp_errors: int = 0
    counts: dict[Key, int] = field(default_factory=dict)
    users: dict[str, Standing] = field(default_factory=dict)
    rejections: dict[Rejected, int] = field(default_factory=dict)
    dsp: DspHealth = field(default_factory=DspHealth)

    def add(self, later: "Digest") -> None:
        """Capacity and allocations are those in force at the peaks that they are compared with."""
        if later.peak_demand >= self.peak_demand:
            self.peak_demand, self.total, self.available = later.peak_demand, later.total, later.available
        self.peak_admitted = max(self.peak_admitted, later.peak_admitted)
        self.peak_priority = max(self.peak_priority, later.peak_priority)
        self.past_reserve += later.past_reserve
        self.dsp = self.dsp.then(later.dsp)
        self._add_counts(later)
        for user, new in later.users.items():
            if old := self.users.get(user):
                higher = new if new.peak >= old.peak else old
                new = Standing(higher.allocation, higher.peak, old.seconds_over + new.seconds_over)
            self.users[user] = new

    def _add_counts(self, other: "Digest") -> None:
        self.dsp_errors += other.dsp_errors
        counts = self.counts
        for key, count in other.counts.items():
            counts[key] = counts.get(key, 0) + count
        for rejected, count in other.rejections.items():
            self.rejections[rejected] = self.rejections.get(rejected, 0) + count

    def only(self, user: str) -> "Digest":
        """With nothing from which another user's name, allocation or traffic could be worked out."""
        standing = self.users[user]
        counts = {key: count for key, count in self.counts.items() if key[0] == user}
        rejections = {key: count for key, count in self.rejections.items() if key[1] == user}
        figures = (self.at, standing.allocation, standing.allocation, standing.peak)
        return Digest(*figures, counts=counts, users={user: standing}, rejections=rejections)

    def packed(self) -> bytes:
        figures = {
            name: value for name, value in vars(self).items() if name not in ("counts", "rejections", "dsp")
        }
        document = figures | {"counts": [(*key, count) for key, count in self.counts.items()]}
        added = {
            "rejections": [(*key, count) for key, count in largest(self.rejections, self.users).items()],
            "dsp": {name: value for name, value in self.dsp._asdict().items() if value},
        }
        return _stream(document) + _stream(added)

    @classmethod
    def unpacked(cls, data: bytes) -> "Digest":
        first = zlib.decompressobj()
        document = json.loads(first.decompress(data))
        if first.unused_data:
            added = json.loads(zlib.decompress(first.unused_data))
            document["rejections"] = {
                (why, sender, priority): n for why, sender, priority, n in added["rejections"]
            }
            document["dsp"] = DspHealth(**{k: v for k, v in added["dsp"].items() if k in DspHealth._fields})
        document["counts"] = {
            (user, srv, outcome, why): n for user, srv, outcome, why, n in document["counts"]
        }
        document["users"] = {user: Standing(*figures) for user, figures in document["users"].items()}
        return cls(**document)

    @classmethod
    def of_node(cls, second: Second) -> "Digest":
        """One node's part of a second. Its peaks wait for `of_second`."""
        names = [key[0] for key in second.counts]
        names += [sender for _, sender, _ in second.rejections if sender in second.allocations]
        users = {name: Standing(second.allocations.get(name, 0), 0, 0) for name in names}
        counts = dict(second.counts)
        return cls(
            second.at,
            second.total,
            second.available,
            dsp_errors=second.dsp_errors,
            counts=counts,
            users=users,
            rejections=dict(second.rejections),
            dsp=DspHealth.of_node(second),
        )

    def as_second(self, node: str, mode: str, dsp_state: str, dsp_answers: int) -> Second:
        """The reverse of `of_node`, given what a digest does not hold."""
        allocations = {user: standing.allocation for user, standing in self.users.items()}
        in_force = (self.total, self.available, allocations, mode, dsp_state)
        return Second(
            node,
            self.at,
            self.counts,
            *in_force,
            dsp_answers,
            self.dsp_errors,
            rejections=self.rejections,
            dsp_seconds=self.dsp.answer_seconds,
            dsp_capacity=self.dsp.capacity,
            window=self.dsp.window,
            waited=self.dsp.waited,
            wait_seconds=self.dsp.wait_seconds,
            longest_wait_seconds=self.dsp.longest_wait_seconds,
        )

    @classmethod
    def of_second(cls, parts: Iterable["Digest"]) -> "Digest":
        """The nodes' parts as one, so that peaks are those of the whole cluster."""
        whole, *others = parts
        if others:
            whole.dsp = DspHealth.of_cluster([whole.dsp, *(part.dsp for part in others)])
        for part in others:
            whole._add_counts(part)
            whole.users |= part.users
        for user, demand in ordinary_demand(whole.counts).items():
            allocation = whole.users[user].allocation
            # Being over an allocation that an outage has cut to a fraction is not the user's doing.
            over = demand > allocation and not whole.dsp.allocations_were_cut
            whole.users[user] = Standing(allocation, demand, int(over))
        totals = totals_of(whole.counts)
        whole.peak_demand, whole.peak_admitted = totals.demand, totals.admitted
        whole.peak_priority = totals.priority
        whole.past_reserve = max(0, totals.priority - (whole.total - whole.available))
        return whole


def merged(at: int, digests: Iterable[Digest]) -> Digest:
    whole = Digest(at)
    for digest in digests:
        whole.add(digest)
    return whole
