"""One request's way through the rules: read its Header, name its user, decide, take a turn, count.

An engine makes an Exchange when it has a request's headers, then calls, in order:

    begin(declared length)    before any 100 Continue
    feed(chunk)               for each piece of the body
    finish()                  at its end; the result may need awaiting, for Redis or for a turn
    _client_gone()            if the client closes its side meanwhile
    for_dsp()                 to forward; or depart(), if the engine writes the head itself
    make_room(bytes)          as the DSP's body grows
    answered() or failed()    or note_answer(), likewise
    close()                   once the reply is written or the client has gone

Each of the first three gives a Reply to send instead of going on, or None. `whole()` does all three for
a small POST with no content coding. Whichever step ends the request gives its fate to the journal.
"""

import logging
import math
from collections.abc import Awaitable
from typing import Final

from gateway.admission import Decision, terms
from gateway.admission._ticket import REFUSED, SENT, WAITING, Ticket
from gateway.duis import srvs
from gateway.duis.header import HEADER_WITHIN_BYTES, Header, NotDuis, Unfinished, _scan_usual, parse_header
from gateway.duis.inflate import CODINGS, inflated_start, inflates_past, inflates_past_off_loop
from gateway.proxy import _sink, replies, usage
from gateway.proxy import headers as header_rules
from gateway.proxy._health import SHED_STATUSES, UNREACHED
from gateway.proxy._recorded import Recorded
from gateway.proxy._waiting import Wait
from gateway.proxy.gate import SMALL_BYTES as SMALL_BYTES
from gateway.proxy.gate import Gate, Route
from gateway.proxy.identity import Clients, Peer, introduction
from gateway.proxy.replies import Failure, Headers, Rejection, Reply
from gateway.runtime.logs import log

_NOBODY: Final = ""
_NO_CHUNKS: Final[list[bytes]] = []  # shared, and so never added to

Verdict = Reply | None


class Exchange(Recorded):
    def __init__(self, gate: Gate, peer: Peer, method: bytes, target: bytes, headers: Headers) -> None:
        self._gate, self._peer, self._lane = gate, peer, gate.lanes.ordinary
        self.method, self._target, self._headers = method, target, headers
        self._user, self._srv = _NOBODY, srvs.OTHER
        self._chunks = _NO_CHUNKS
        self._coding: bytes | None = None
        self._allowed: frozenset[str] | None = None
        self._decision = None
        self._size = self._held = self._declared = 0
        self._finished_at = self._sent_at = 0.0
        self._in_flight = False
        self._route = None
        self._id, self._would_refuse = b"", ""
        self._unknown_client: str | None = None
        self._trace_query: bytes | None = None
        self._ticket: Ticket | None = None
        self._wait: Wait | None = None
        self._client_left = False
        self._journal = gate._journal  # None once it has this request's fate
        self.is_priority = False  # known once it has been admitted

    def whole(self, body: bytes, route: Route | None) -> Verdict | Awaitable[Verdict]:
        """`route` is the body's, if the caller keeps one for `Gate.refuse_again`."""
        gate = self._gate
        self._chunks = [body]
        self._size = len(body)
        self._finished_at = now = gate.clock()
        if gate.clients and (cause := self._name_client(gate.clients)):
            self._unknown_client = cause
            return self.finish()
        verdict = self._identify(whole=True) or self._admit(now)
        if route:
            route.refused = verdict is not None
        return verdict

    def begin(self, declared_length: int | None) -> Verdict:
        gate = self._gate
        if gate.clients and (cause := self._name_client(gate.clients)):
            is_small = 0 < (declared_length or 0) <= gate.small_request_bytes
            if not is_small or header_rules.first(self._headers, b"expect"):
                return self._reject(Rejection.UNKNOWN_CLIENT, cause)
            self._unknown_client = cause  # rejected at the body's end, so that its RequestID can be traced
            return None
        if self.method != b"POST":
            path, _, query = header_rules.origin_form(self._target, [])[0].partition(b"?")
            if self.method == b"GET" and path == usage.PATH:
                return usage.usage_reply(gate, self._allowed, query, self._peer.address)
            if self.method == b"GET" and path == usage._TRACE_PATH and gate._own_trace:
                self._trace_query, self._journal = query, None
                return None
            if self._must_read():
                return self._not_duis(f"they are posted; GET {usage.PATH.decode()} shows your allocation")
        self._declared = declared_length or 0
        if self._declared > gate.config.limits.body_bytes:
            return self._too_large()
        for name, value in self._headers:
            if (
                len(name) == 16
                and name.lower() == b"content-encoding"
                and value.strip().lower() != b"identity"
            ):
                if self._coding is None and value.strip().lower() in CODINGS:
                    self._coding = value.strip().lower()
                elif self._must_read():
                    return self._reject(
                        Rejection.UNSUPPORTED_ENCODING, "Use one of gzip and deflate, or neither."
                    )
        return None

    def feed(self, chunk: bytes) -> Verdict:
        chunks = self._chunks
        if not chunks:
            self._chunks = [chunk]
        elif len(chunks[-1]) < 1024:  # or a body sent byte by byte would cost many times its size
            chunks[-1] += chunk
        else:
            chunks.append(chunk)
        self._size += len(chunk)
        if self._size > self._gate.config.limits.body_bytes:
            return self._too_large()
        if self._size <= SMALL_BYTES or self._size <= self._held:
            return None
        if not self._held and (refusal := self._identify(whole=False)):
            return refusal
        # The whole declared length at once: many half-read bodies would fill the pool and none would finish.
        if not self._hold(max(self._size, self._declared)):
            return self._throttle(terms.TOO_MANY_BYTES)
        return None

    def finish(self) -> Verdict | Awaitable[Verdict]:
        self._finished_at = self._gate.clock()
        if self._unknown_client:
            self._usual_route(b"".join(self._chunks))
            return self._reject(Rejection.UNKNOWN_CLIENT, self._unknown_client)
        if self._trace_query is not None and self._gate._own_trace:
            return self._gate._own_trace(self._allowed, self._trace_query)
        held_by, held = (self._lane, self._user), self._held
        if refusal := self._identify(whole=True):
            self._lane, self._user = held_by
            return refusal
        if held and held_by != (self._lane, self._user):
            held_by[0].bytes.give(held_by[1], held)
            self._held = 0
            if not self._hold(held):
                return self._throttle(terms.TOO_MANY_BYTES)
        if not (self._coding and self._must_read()):
            return self._admit(self._finished_at)
        if not self._has_place():
            return self._throttle(terms.TOO_MANY_IN_FLIGHT)
        self._take_place()
        return self._admit_once_inflated(self._coding)

    def for_dsp(self) -> tuple[bytes, Headers, list[bytes]]:
        """The target, headers and body to send."""
        gate, upstream = self._gate, self._gate.config.upstream
        target, given = header_rules.origin_form(self._target, self._headers)
        host = upstream.preserve_host and header_rules.first(given, b"host")
        headers = header_rules.to_dsp(given, host or gate.dsp.authority, self._size)
        if upstream.identify_client:
            headers = header_rules.introduced(headers, introduction(self._peer, gate.clients, given))
        return gate.dsp.prefix + target, headers, self.depart()

    def depart(self) -> list[bytes]:
        """The body to send."""
        gate = self._gate
        self._sent_at = now = gate.clock()
        gate.tally.delay_seconds.observe(now - self._finished_at)
        if self._wait:
            self._wait.left()
        return self._chunks or []

    def make_room(self, response_bytes: int) -> bool:
        """Whether this much of the DSP's body may be held. If not, fail with RESPONSE_TOO_LARGE."""
        if response_bytes <= SMALL_BYTES:
            return True
        return response_bytes <= self._gate.config.limits.body_bytes and self._hold(
            self._size + response_bytes
        )

    def answered(self, status: int, phrase: bytes, headers: Headers, body: bytes) -> Reply:
        bodiless = self.method == b"HEAD" or status in (204, 304)
        headers = header_rules.to_user(headers, None if bodiless else len(body))
        asked = header_rules._retry_after(headers, self._gate.wall_clock()) if status in SHED_STATUSES else 0
        decision = self.note_answer(status, asked)
        return Reply(status, phrase, replies.standing(decision) + headers if decision else headers, body)

    def note_answer(self, status: int, retry_after: float = 0) -> Decision | None:
        """Counts the DSP's answer, and gives what the user is to be told with it."""
        gate = self._gate
        now = gate.clock()
        gate.tally.dsp_statuses[status] += 1
        gate.tally.dsp_seconds.observe(now - self._sent_at)
        if ticket := self._ticket:
            self._ticket = None
            gate.turns.heard(ticket, now, status, retry_after)
        if self._journal:
            self._record_answer(status, now)
        return self._decision

    def failed(self, failure: Failure) -> Reply:
        gate = self._gate
        gate.tally.dsp_failures[failure.label] += 1
        if (ticket := self._ticket) and failure is not Failure.RESPONSE_TOO_LARGE:
            self._ticket = None
            gate.turns.heard(ticket, gate.clock(), failure.status if failure.maybe_seen else UNREACHED)
        log(logging.ERROR, "dsp-failed", error=failure.label, user=self._user, srv=self._srv)
        self._record(_sink.FAILED, failure.label, failure.status, self._allocation(), True)
        return replies.failed(failure)

    def close(self) -> None:
        if self._journal and self._chunks:
            self._record_no_answer()
        self._chunks = _NO_CHUNKS
        if self._wait:
            self._wait.left()
        if ticket := self._ticket:
            self._ticket = None
            self._gate.turns.drop(ticket, self._gate.clock())
        if self._in_flight:
            self._in_flight = False
            self._lane.in_flight.give(self._user, 1)
        if self._held:
            self._lane.bytes.give(self._user, self._held)
            self._held = 0

    def _client_gone(self) -> None:
        """A request that has to wait for its turn is then never sent."""
        self._client_left = True
        if self._ticket and self._ticket.state is WAITING:
            self._gate.turns.drop(self._ticket, self._gate.clock())

    def _must_read(self) -> bool:
        """Mode `off` forwards anything, unless there is an identity to check."""
        return self._gate.mode != "off" or self._allowed is not None

    def _name_client(self, clients: Clients) -> str | None:
        """Gives the reason, if it is not known."""
        allowed = clients.users(self._peer, self._headers)
        if isinstance(allowed, str):
            return allowed
        self._allowed = allowed
        return None

    def _identify(self, *, whole: bool) -> Verdict:
        try:
            start = self._start_of_body(whole)
            route = self._usual_route(start) or self._route_of(parse_header(start))
        except NotDuis as error:
            may_yet_read = not whole and isinstance(error, Unfinished)
            return None if may_yet_read or not self._must_read() else self._not_duis(str(error))
        return self._follow(route)

    def _usual_route(self, start_of_body: bytes) -> Route | None:
        found = _scan_usual(start_of_body)
        if found is None:
            return None
        self._id, key = found
        route = self._route = self._gate._route_by_key(key)
        return route

    def _route_of(self, header: Header) -> Route:
        self._id = header.request_id.encode()
        self._route = self._gate.route(header.sender, header.srv, header.command_variant)
        return self._route

    def _follow(self, route: Route) -> Verdict:
        user = route.user
        # One answer whether or not the ID is someone else's, so that a client cannot list the users.
        if self._allowed is not None and user not in self._allowed:
            return self._reject(Rejection.IMPERSONATION, f"This client may not send for {route.sender}.")
        if user is not None:
            self._user = user
        elif self._must_read():
            return self._reject(Rejection.UNKNOWN_SENDER, f"The sender {route.sender} is not a known user.")
        self._srv, self._lane = route.srv, route.lane
        return None

    def _start_of_body(self, whole: bool) -> bytes:
        chunks = self._chunks
        if self._coding:
            return inflated_start(chunks, self._coding, whole=whole)
        if len(chunks) == 1:
            return chunks[0]
        start = bytearray()
        for chunk in chunks:
            start += chunk
            if len(start) >= HEADER_WITHIN_BYTES:
                break
        return bytes(start)

    def _hold(self, total_bytes: int) -> bool:
        if total_bytes > self._held:
            # One that has been let in may grow to its full size.
            share = math.inf if self._held else self._gate.shares.get(self._user, 1.0)
            if not self._lane.bytes.take(self._user, total_bytes - self._held, share):
                return False
            self._held = total_bytes
        return True

    async def _admit_once_inflated(self, coding: bytes) -> Verdict:
        limit = self._gate.config.limits.body_bytes
        try:
            too_large = inflates_past(self._chunks, coding, min(limit, HEADER_WITHIN_BYTES))
            if too_large and limit > HEADER_WITHIN_BYTES:
                too_large = await inflates_past_off_loop(self._chunks, coding, limit)
        except NotDuis as error:
            return self._not_duis(str(error))
        if too_large:
            return self._too_large(" once inflated")
        verdict = self._admit(self._gate.clock())
        return verdict if verdict is None or isinstance(verdict, Reply) else await verdict

    def _has_place(self) -> bool:
        return self._in_flight or self._lane.in_flight.fits(
            self._user, 1, self._gate.shares.get(self._user, 1.0)
        )

    def _take_place(self) -> None:
        if not self._in_flight:
            self._in_flight = True
            self._lane.in_flight.add(self._user, 1)

    def _admit(self, now: float) -> Verdict | Awaitable[Verdict]:
        gate, user, lane = self._gate, self._user, self._lane
        if lane.in_flight.held >= lane.in_flight.open_below and not self._has_place():
            return self._throttle(terms.TOO_MANY_IN_FLIGHT)
        if gate.mode == "off":
            gate.tally.unmetered += 1
            self._take_place()
            self._ticket = Ticket(user, terms.ALLOCATION, self._srv, self._size, now, self._request_id())
            gate.turns.ask(self._ticket, now)
            return None
        if user not in gate.shares:  # a reload came while the request was waiting
            return self._reject(Rejection.UNKNOWN_SENDER, "The sender is not a known user.")
        if gate.turns.health.suspect and (wait := gate.turns.health.ramp_wait(user, lane.name, now)):
            if gate.mode == "enforce":
                return self._throttle(terms.DSP_RECOVERING, wait)
            self._would_refuse = terms.DSP_RECOVERING
        if lane is gate.lanes.ordinary:
            decision = gate.admitter.ordinary(user, now)
            if isinstance(decision, Decision):
                return self._decided(decision, now)
            self._take_place()
            return self._await(decision)
        self.is_priority = is_priority = lane is gate.lanes.priority
        reason = ""
        if not lane.under_ceiling(user, now):
            reason = terms.PRIORITY_CEILING if is_priority else terms.TRANSFORM_CEILING
            if gate.mode == "enforce":
                return self._throttle(reason)
        decision = gate.admitter.priority(user, now) if is_priority else gate.admitter.exempt(user, now)
        return self._ask_turn(decision, reason, now)

    async def _await(self, decision: Awaitable[Decision]) -> Verdict:
        verdict = self._decided(await decision, self._gate.clock())
        return verdict if verdict is None or isinstance(verdict, Reply) else await verdict

    def _decided(self, decision: Decision, now: float) -> Verdict | Awaitable[Verdict]:
        gate = self._gate
        if decision.outcome != terms.THROTTLED:
            return self._ask_turn(decision, self._would_refuse, now)
        if gate.mode == "enforce":
            return self._throttle(gate.reason, decision.retry_after)
        borrowed = Decision(terms.BORROWED, decision.allocation, 0, terms.OVER_ALLOCATION)
        return self._ask_turn(borrowed, gate.reason, now)

    def _ask_turn(self, decision: Decision, would_refuse: str, now: float) -> Verdict | Awaitable[Verdict]:
        gate, self._decision = self._gate, decision
        ticket = self._ticket = Ticket(
            self._user, decision.outcome, self._srv, self._size, now, self._request_id()
        )
        if gate.turns.ask(ticket, now):
            would_refuse = would_refuse or terms.DSP_BUSY
        self._would_refuse = would_refuse
        if ticket.state is REFUSED:
            return self._throttle(terms.DSP_BUSY, ticket.retry_after)
        self._take_place()
        room = gate._waiting_room
        if (ticket.state is WAITING or room.leaving) and (wait := room.enter(ticket)):
            self._wait = wait
            if self._client_left:
                self._client_gone()
            return self._await_turn(decision, ticket, wait)
        gate.tally._count(self._user, self._srv, decision.outcome, would_refuse)
        return None

    async def _await_turn(self, decision: Decision, ticket: Ticket, wait: Wait) -> Verdict:
        await wait.over()
        gate = self._gate
        gate.tally._count_wait(ticket.kind, gate.clock() - ticket.asked_at)
        if ticket.state is SENT:
            gate.tally._count(self._user, self._srv, decision.outcome, self._would_refuse)
            return None
        if ticket.state is REFUSED:
            return self._throttle(terms.DSP_BUSY, ticket.retry_after)
        gate.tally.abandoned += 1
        self._record_no_answer()
        # A client that only closed its sending side can still read that the DSP never saw it.
        return replies.throttled(terms.DSP_BUSY, decision.allocation, 1, gate._refusal_status)

    def _throttle(self, reason: str, retry_after: int = 1) -> Reply:
        gate = self._gate
        if self._user:
            gate.tally._count(self._user, self._srv, terms.THROTTLED, reason)
        self._record_refusal(terms.THROTTLED, reason, gate._refusal_status, retry_after)
        allocation = gate._allocations.get(self._user, 0)
        return replies.throttled(reason, allocation, retry_after, gate._refusal_status)

    def _not_duis(self, cause: str) -> Reply:
        return self._reject(Rejection.NOT_DUIS, f"Not a DUIS Service Request: {cause}.")

    def _too_large(self, when: str = "") -> Reply:
        limit = self._gate.config.limits.body_bytes
        return self._reject(Rejection.TOO_LARGE, f"The body is over the limit of {limit} bytes{when}.")

    def _reject(self, rejection: Rejection, detail: str) -> Reply:
        probe = self.method in header_rules.PROBE_METHODS and b"/fairgate/" not in self._target
        if probe:
            self._journal = None
        self._record_refusal(_sink.REJECTED, rejection.label, rejection.status, detail=detail)
        gate, route = self._gate, self._route
        # Until a user is established, it is the ID that was claimed: a forgery is not its victim's doing.
        sender = self._user or (route.sender if route else "")
        priority = route is not None and route.lane is gate.lanes.priority
        return gate._rejected(rejection, detail, self._peer.address, probe, sender, priority)
