"""Tracing across a cluster. Each gateway keeps its own journal, so a question goes to all of them.

In Redis, `journals` says which gateways there are or were, each gateway has a list of questions, and each
question a list of answers. The lists name meters, so they expire within seconds.
"""

import asyncio
import contextlib
import json
import secrets
import time
from collections.abc import AsyncIterator
from typing import Any, Final, NamedTuple, Protocol

from gateway.journal._entries import MICROSECONDS
from gateway.journal._query import Query
from gateway.journal._search import LONGEST_SECONDS, Found, uk_time
from gateway.journal._tracer import Tracer
from gateway.proxy.gate import Gate
from gateway.runtime.repeating import repeating

_BLOCK_SECONDS: Final = 0.5  # inside the connection's time-out
_SILENCE_SECONDS: Final = 3
_LISTS_KEPT_SECONDS: Final = 10
_MOST_NAMED: Final = 3
_MOST_ANSWERING: Final = 16
_DAY: Final = 86400


class _Host(Protocol):
    node: str
    gate: Gate


class _Node(Protocol):
    @property
    def redis(self) -> Any: ...


class _Member(NamedTuple):
    journal: str  # gateways that share a storage directory have the same one
    seen: int  # by Redis's clock
    stopped: bool


class _Journals:
    def __init__(self, service: _Host, node: _Node, tracer: Tracer) -> None:
        # Imported here, so that a lone gateway never loads redis-py.
        from redis import RedisError

        from gateway.cluster.connection import key_prefix

        self._service, self._node, self._tracer = service, node, tracer
        self._prefix, self.errors = key_prefix(service.gate.config.cluster), (RedisError, OSError)
        self._kept_seconds = service.gate.config.journal.keep_days * _DAY
        self.answering: set[asyncio.Task[None]] = set()

    @property
    def _journal(self) -> str:
        recorder = self._tracer.recorder
        return (recorder.name if recorder else None) or ""

    async def announce(self, *, stopped: bool = False) -> None:
        redis, key = self._node.redis, self._prefix + "journals"
        member = json.dumps(_Member(self._journal, (await redis.time())[0], stopped))
        pipeline = redis.pipeline(transaction=False).hset(key, self._service.node, member)
        await pipeline.expire(key, self._kept_seconds).execute()

    async def _push(self, name: str, message: object) -> None:
        key, pipeline = self._prefix + name, self._node.redis.pipeline()
        await pipeline.rpush(key, json.dumps(message)).expire(key, _LISTS_KEPT_SECONDS).execute()

    async def _pop(self, name: str) -> Any:
        popped = await self._node.redis.blpop([self._prefix + name], _BLOCK_SECONDS)
        return popped and json.loads(popped[1])

    async def listen(self) -> None:
        try:
            await self.announce()
            question = await self._pop(f"trace-questions:{self._service.node}")
        except self.errors:  # the admitter reports a lost Redis
            await asyncio.sleep(_BLOCK_SECONDS)
            return
        if question and len(self.answering) < _MOST_ANSWERING:
            task = asyncio.create_task(self._answer(question["id"], Query(**question["query"])))
            self.answering.add(task)
            task.add_done_callback(self.answering.discard)

    async def _answer(self, question: str, query: Query) -> None:
        found = await self._tracer.here(query)
        with contextlib.suppress(*self.errors):
            await self._push(f"trace-answers:{question}", {"node": self._service.node, **found._asdict()})

    async def ask(self, query: Query) -> list[Found]:
        answers: dict[str, Found] = {}
        try:
            members, running = await self._others()
            question, deadline = secrets.token_hex(8), time.monotonic() + LONGEST_SECONDS + 1
            for node in running:
                await self._push(f"trace-questions:{node}", {"id": question, "query": query._asdict()})
            while len(answers) < len(running) and time.monotonic() < deadline:
                if answer := await self._pop(f"trace-answers:{question}"):
                    answers[answer["node"]] = Found(answer["attempts"], answer["notes"])
        except self.errors:
            note = "Redis cannot be reached, so the other gateways' journals were not searched."
            return [*answers.values(), Found({}, [note])]
        searched = {self._journal, *(members[node].journal for node in answers)}
        missed = {
            member.journal: f"{node} (last heard {uk_time(member.seen * MICROSECONDS)})"
            for node, member in sorted(members.items(), key=lambda item: item[1].seen)
            if member.journal
            and member.journal not in searched
            and (member.seen + _SILENCE_SECONDS) * MICROSECONDS > (query.start or 0)
        }
        return [*answers.values(), Found({}, _missing(list(missed.values()), query))]

    async def _others(self) -> tuple[dict[str, _Member], list[str]]:
        """Every other gateway that may hold entries, and which of them are running."""
        redis, key = self._node.redis, self._prefix + "journals"
        (now, _), listed = await redis.pipeline(transaction=False).time().hgetall(key).execute()
        members = {node.decode(): _Member(*json.loads(member)) for node, member in listed.items()}
        members.pop(self._service.node, None)
        running = [n for n, m in members.items() if not m.stopped and now - m.seen <= _SILENCE_SECONDS]
        taken_over = {self._journal, *(members[node].journal for node in running)}
        gone = [
            node
            for node, member in members.items()
            if node not in running
            and (member.journal in taken_over or now - member.seen > self._kept_seconds)
        ]
        if gone:
            await redis.hdel(key, *gone)
        return {node: member for node, member in members.items() if node not in gone}, running


def _missing(gateways: list[str], query: Query) -> list[str]:
    if not gateways:
        return []
    if query.own:
        return ["A gateway has stopped or did not answer, so its journal was not searched."]
    more = f" and {len(gateways) - _MOST_NAMED} more" if len(gateways) > _MOST_NAMED else ""
    return [
        f"No answer came from {', '.join(gateways[-_MOST_NAMED:])}{more}. "
        "To search a stopped gateway's journal, run fairgate trace where its storage directory is."
    ]


@contextlib.asynccontextmanager
async def attach_cluster(service: _Host, node: _Node | None, tracer: Tracer) -> AsyncIterator[None]:
    if node is None:
        yield
        return
    journals = _Journals(service, node, tracer)
    tracer.elsewhere = journals.ask
    with contextlib.suppress(*journals.errors):
        await journals.announce()
    try:
        async with repeating(journals.listen):
            yield
    finally:
        await asyncio.gather(*journals.answering, return_exceptions=True)
        with contextlib.suppress(*journals.errors):
            await journals.announce(stopped=True)
