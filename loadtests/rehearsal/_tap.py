"""Stands between the client and the gateway. It notes each attempt, and makes sure that a few of them fail.

A client that paces itself well might never be refused, and then nothing would show what it does when it is.
"""

import asyncio
import random
import re
import time
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Final

import aiohttp
from aiohttp import web

from gateway.admission.terms import ALLOCATION_EXCEEDED
from gateway.duis import Message, NotDuis, read_message
from gateway.proxy import Delivery, delivery_of, proxy_error, retry_after
from gateway.proxy.gate import Gate
from gateway.proxy.headers import to_user
from loadtests import _failures
from loadtests._http import read_body
from loadtests.rehearsal._priority import WAITED_HEADER
from loadtests.rehearsal._record import Attempt, Likeness

MOST_ATTEMPTS: Final = 500_000
_REFUSED_SHARE: Final = 0.1
_LOST_SHARE: Final = 0.02
_FIRST_LOST: Final = 3
_LOSE: Final = "drop"
# The body is passed on inflated.
_NOT_PASSED_ON: Final = (b"host", b"expect", b"content-encoding")


class Staging:
    """Which new ordinary requests fail. The first of each SRV is refused, so a short run is tested too."""

    def __init__(self, seed: int) -> None:
        self._rng = random.Random(seed)
        self._srvs: set[str] = set()
        self._count = 0
        self.owes_a_loss = True

    def failure(self, srv: str) -> str:
        self._count += 1
        if srv not in self._srvs:
            self._srvs.add(srv)
            return ALLOCATION_EXCEEDED
        if self.owes_a_loss and self._count >= _FIRST_LOST:
            self.owes_a_loss = False
            return _LOSE
        luck = self._rng.random()
        return ALLOCATION_EXCEEDED if luck < _REFUSED_SHARE else _LOSE if luck > 1 - _LOST_SHARE else ""


class Tap:
    def __init__(
        self,
        gate: Gate,
        gateway_url: str,
        session: aiohttp.ClientSession,
        user: str,
        staging: Staging | None,
        chances: _failures.Chances,
    ) -> None:
        self._gate, self._url, self._session, self._user = gate, gateway_url, session, user
        self._staging, self._chances = staging, chances
        self.attempts: list[Attempt] = []
        self.unscored: Counter[str] = Counter()  # by cause
        self.started = asyncio.Event()
        self._began = 0.0
        self.time_is_up = False
        # Since when the client has owed each next step, from answers given before time was up.
        self.owed: dict[Likeness | str, float] = {}
        self._ids: set[tuple[str, int]] = set()
        self._turned_away: set[Likeness] = set()
        self._transformed: dict[str | bytes, bytes] = {}

    def seconds(self) -> float:
        """Since the client's first request."""
        return time.monotonic() - self._began if self.started.is_set() else 0.0

    async def answer(self, request: web.BaseRequest) -> web.Response:
        try:
            body = await read_body(request)
        except NotDuis as error:
            self.unscored[f"not DUIS: {error}"] += 1
            return _failures.gateways_answer("not-duis")
        message = self._scored(body) if request.method == "POST" else None
        if message is None:
            return await self._forward(request, body)
        attempt = self._note(message, request.headers)
        failure = self._failure_for(attempt)
        if failure and failure not in _failures.OF_THE_DSP:
            allocation, traffic = self._gate.limits.allocations[self._user], self._gate.config.traffic
            response = _failures.gateways_answer(failure, allocation, traffic.refusal_status)
        else:
            response = await self._forward(request, body, failure)
        self._note_answer(attempt, response, failure)
        attempt.hung_up = request.transport is None
        return response

    def _scored(self, body: bytes) -> Message | None:
        try:
            message = read_message(body)
        except NotDuis as error:
            self.unscored[f"not DUIS: {error}"] += 1
            return None
        if self._gate.senders.get(message.originator) != self._user:
            self.unscored[f"sent as {message.originator}, which is not an ID of {self._user}"] += 1
            return None
        return message if len(self.attempts) < MOST_ATTEMPTS else None

    def _note(self, message: Message, headers: Mapping[str, str]) -> Attempt:
        if not self.started.is_set():
            self._began = time.monotonic()
            self.started.set()
        attempt = Attempt(self.seconds(), message, message.content, message.srv in self._gate.priority)
        if re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?", waited := headers.get(WAITED_HEADER, "")):
            attempt.waited_seconds = float(waited) / 1000
        if attempt.is_transform:
            self._transformed[message.request_id] = message.content
        elif attempt.is_signed_pre_command:
            # Its payload changes with the counter, so it is known by the request that was transformed.
            known = self._transformed.get(message.request_id) or self._transformed.get(message.content)
            attempt.content = self._transformed[message.content] = known or message.content
            self.owed.pop(message.request_id, None)
        self.owed.pop(attempt.likeness, None)
        self.attempts.append(attempt)
        return attempt

    def _failure_for(self, attempt: Attempt) -> str:
        identity = (attempt.message.request_id, attempt.message.command_variant)
        is_retry = identity in self._ids or attempt.likeness in self._turned_away
        self._ids.add(identity)
        if self.time_is_up:
            return ""
        if failure := self._chances.draw():
            return failure
        if is_retry or attempt.priority or attempt.is_transform or not self._staging:
            return ""
        return self._staging.failure(attempt.message.srv)

    def _note_answer(self, attempt: Attempt, response: web.Response, failure: str) -> None:
        headers = response.headers
        attempt.answered_at, attempt.status = self.seconds(), response.status
        attempt.fate = delivery_of(response.status, headers)
        attempt.reason = headers.get("Throttle-Reason") or proxy_error(headers) or f"status {response.status}"
        attempt.retry_after = retry_after(headers) if attempt.fate is Delivery.REFUSED else 0
        attempt.staged = bool(failure) and (attempt.arrived or failure not in _failures.OF_THE_DSP)
        if attempt.is_transform and isinstance(response.body, bytes):
            attempt.pre_command = b"PreCommand>" in response.body
        if failure == _LOSE and self._staging and not attempt.arrived:
            self._staging.owes_a_loss = True  # the gateway refused it first
        (self._turned_away.add if attempt.turned_away else self._turned_away.discard)(attempt.likeness)
        if not self.time_is_up and (attempt.turned_away or attempt.in_doubt or attempt.pre_command):
            self.owed[attempt.message.request_id if attempt.pre_command else attempt.likeness] = (
                attempt.due_at
            )

    async def _forward(self, request: web.BaseRequest, body: bytes, failure: str = "") -> web.Response:
        headers = _passed_on(request.raw_headers, _NOT_PASSED_ON)
        headers += [(_failures.HEADER, failure)] if failure else []
        url = self._url + request.rel_url.raw_path_qs
        try:
            async with self._session.request(
                request.method, url, data=body or None, headers=headers, allow_redirects=False
            ) as response:
                said = await response.read()
        except (aiohttp.ClientError, TimeoutError):
            return _failures.gateways_answer("connection_terminated")
        return web.Response(status=response.status, headers=_passed_on(response.raw_headers), body=said)


def _passed_on(
    headers: Collection[tuple[bytes, bytes]], dropped: Collection[bytes] = ()
) -> list[tuple[str, str]]:
    throttling = [header for header in headers if header[0].lower().startswith(b"throttle-")]
    return [
        (name.decode("latin-1"), value.decode("latin-1"))
        for name, value in [*to_user(list(headers), None), *throttling]
        if name.lower() not in (b"content-length", *dropped)
    ]
