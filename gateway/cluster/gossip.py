"""What nodes tell each other through Redis: who is alive, orders, allocations, and each second's counts.

Every node keeps its own copy of all of it and puts back whatever Redis lacks, so Redis need store nothing.
"""

import asyncio
import hashlib
import json
import logging
from collections import deque
from dataclasses import asdict, replace
from typing import Any, Final, Protocol

from allocator.errors import InputError
from allocator.files import write_file
from allocator.store import Watch
from gateway.cluster.connection import script
from gateway.control import Control
from gateway.control.changes import Order
from gateway.history.digest import Digest
from gateway.monthly import HEARD_FORMAT, HEARD_NAME, read_heard
from gateway.monthly.publications import Publication
from gateway.proxy.gate import Gate
from gateway.proxy.tally import Second
from gateway.runtime.logs import log

_SILENCE_SECONDS: Final = 3  # after which a node is not counted
_OVERDUE_SECONDS: Final = 1.25  # two missed beats, after which it may be deciding alone
_SECONDS_KEPT: Final = 3600
_SECONDS_AT_ONCE: Final = 100
_KEYS_KEPT_SECONDS: Final = 70 * 86400
_KEEP_EVERY_SECONDS: Final = 0.5


class _Host(Protocol):
    """All that gossip may use of a gateway."""

    node: str
    gate: Gate
    control: Control

    def announce(self, second: Second) -> None: ...


class Gossip:
    def __init__(self, service: _Host, redis: Any, prefix: str) -> None:
        self._service, self._control, self._redis, self._prefix = service, service.control, redis, prefix
        self._heartbeat = redis.register_script(script("heartbeat"))
        self._put_field = redis.register_script(script("put"))
        self._unsent: deque[dict[str, Any]] = deque(maxlen=_SECONDS_KEPT)
        self._lately_sent: deque[dict[str, Any]] = deque(maxlen=15)
        self._read_to: bytes = b"0"
        self._counts: deque[int] = deque(maxlen=4)
        self._member, self._described = "", None
        self.disagreement = self._has_beaten = False
        self.heard = self.silent = 0
        file = service.gate.config.storage.directory / HEARD_NAME
        self._watch = Watch("copy of the cluster's allocations", file)
        self._control.stores.append(self._watch)
        self._offers = 0  # of other gateways' publications
        self._kept_at = (0, 0)  # how many offers and removals there had been when the file was written
        try:
            with self._watch.using():
                for publication in read_heard(file):
                    self._control.offer(publication)
        except InputError as error:  # Redis has them too
            log(logging.ERROR, "allocation-unusable", error=str(error))

    def use(self, redis: Any) -> None:
        self._redis = redis

    def take(self, second: Second) -> None:
        if second.node == self._service.node:
            fields = {"node": second.node, "mode": second.mode, "dsp_state": second.dsp_state}
            fields["priority_results"] = json.dumps(second.priority_results)
            self._unsent.append(
                fields | {"answers": second.dsp_answers, "digest": Digest.of_node(second).packed()}
            )

    async def beat(self) -> int:
        """How many nodes there are. The highest of late, as after a flush they return one by one."""
        plan: Any = self._control.plan
        if plan is not self._described:
            facts = [asdict(plan.limits), plan.senders, sorted(plan.priority)]
            digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:12]
            await self.leave()
            self._member, self._described = f"{digest} {self._service.node}", plan
        keep_share = self._service.gate.config.cluster.keep_share_seconds
        is_new, known, silences = await self._heartbeat(
            [self._prefix + "nodes"], [self._member, max(_SILENCE_SECONDS, keep_share)], self._redis
        )
        members = [member for member, ms in zip(known, silences, strict=True) if ms < _SILENCE_SECONDS * 1000]
        self.heard = sum(ms < _OVERDUE_SECONDS * 1000 for ms in silences)
        self.silent = sum(_OVERDUE_SECONDS <= ms / 1000 < keep_share for ms in silences)
        if is_new:  # Redis may have lost seconds that no other node had yet read
            self._resend()
        self.disagreement = len({member.split()[0] for member in members}) > 1
        if not is_new:  # a list that has only just begun, or been evicted, may lack the others
            self._counts.append(len(members))
        unknown = self._service.gate.config.cluster.nodes_if_unknown if self._has_beaten else 0
        self._has_beaten = True
        return max(len(members), max(self._counts, default=unknown))

    async def leave(self) -> None:
        await self._redis.zrem(self._prefix + "nodes", self._member)

    def _resend(self) -> None:
        self._unsent.extend(self._lately_sent)
        self._lately_sent.clear()

    async def _put(self, name: str, field: str, value: str) -> None:
        await self._put_field([self._prefix + name], [field, value, _KEYS_KEPT_SECONDS], self._redis)

    async def share_orders(self) -> None:
        shared = await self._redis.hgetall(self._prefix + "orders")
        theirs = {subject.decode(): Order(**json.loads(text)) for subject, text in shared.items()}
        for order in theirs.values():
            await self._control.obey(order)
        for subject, order in list(self._control.orders.items()):
            if subject not in theirs or theirs[subject].set_at < order.set_at:
                await self._put("orders", subject, json.dumps(asdict(order)))

    async def share_publications(self) -> None:
        control = self._control
        stamps = {
            m.decode(): float(at) for m, at in (await self._redis.hgetall(self._prefix + "published")).items()
        }
        for month, at in stamps.items():
            is_news = month not in control.publications or control.publications[month].published_at < at
            if is_news and (text := await self._redis.hget(self._prefix + "publications", month)):
                control.offer(Publication.from_json(text.decode()))
                self._offers += 1
        for month, publication in list(control.publications.items()):
            if stamps.get(month, 0) < publication.published_at:
                await self._put("publications", month, publication.to_json())
                await self._put("published", month, repr(publication.published_at))

    async def _wait_and_keep(self) -> None:
        """Keeps the allocations on disk, for a gateway that starts while Redis is down."""
        await asyncio.sleep(_KEEP_EVERY_SECONDS)
        known = self._control.publications
        latest = [known[month] for month in sorted(known)[-3:]]
        try:
            await asyncio.to_thread(self._write, latest, self._offers)
        except InputError as error:
            log(logging.ERROR, "allocation-not-kept", error=str(error))

    def _write(self, publications: list[Publication], offers: int) -> None:
        with self._watch.using():
            if (offers, self._watch.removals) != self._kept_at:
                texts = [each.to_json() for each in publications]
                write_file(self._watch.path, json.dumps({"format": HEARD_FORMAT, "publications": texts}))
                self._kept_at = (offers, self._watch.removals)

    async def share_seconds(self) -> None:
        key = self._prefix + "seconds"
        batch = [self._unsent.popleft() for _ in range(min(len(self._unsent), _SECONDS_AT_ONCE))]
        if batch:
            pipeline = self._redis.pipeline(transaction=False)
            # Positions are dated by Redis, so no other clock may say which are old.
            oldest = max(0, _position(self._read_to)[0] - _SECONDS_KEPT * 1000)
            for fields in batch:
                pipeline.xadd(key, fields, minid=oldest)
            try:
                added = await pipeline.expire(key, _SECONDS_KEPT).execute()
            except BaseException:
                self._unsent.extendleft(reversed(batch))
                self._resend()
                raise
            self._lately_sent.extend(batch)
            if _position(added[0]) <= _position(self._read_to):  # a new stream, on a clock that is behind
                self._read_to = b"0"
        for position, fields in await self._redis.xrange(key, b"(" + self._read_to, "+", _SECONDS_AT_ONCE):
            self._read_to = position
            if fields[b"node"].decode() != self._service.node:
                self._service.announce(_second(fields))
                await asyncio.sleep(0)


def _position(text: bytes) -> tuple[int, ...]:
    return tuple(map(int, text.split(b"-")))


def _second(fields: Any) -> Second:
    node, mode, dsp_state = (fields[name].decode() for name in (b"node", b"mode", b"dsp_state"))
    second = Digest.unpacked(fields[b"digest"]).as_second(node, mode, dsp_state, int(fields[b"answers"]))
    return replace(second, priority_results=json.loads(fields.get(b"priority_results", "{}")))
