"""The rules in force on the traffic port. An engine hands each request to an Exchange made with this."""

import logging
import ssl
import time
from collections.abc import Awaitable, Callable
from typing import Final, NamedTuple
from urllib.parse import urlsplit

from gateway.admission import Admission, Admitter, Limits, terms
from gateway.config import Mode
from gateway.duis import srvs
from gateway.duis.header import _decode_key
from gateway.monthly.plan import Files, Plan
from gateway.proxy import _sink, replies
from gateway.proxy._dispatch import Dispatcher
from gateway.proxy._waiting import WaitingRoom
from gateway.proxy.holds import Lane, Lanes
from gateway.proxy.identity import Clients, Peer
from gateway.proxy.recovery import Recovery
from gateway.proxy.replies import Headers, Rejection, Reply
from gateway.proxy.tally import Tally
from gateway.runtime.logs import log

# A body up to this size is bounded by the limit on connections. A larger one is charged to its user.
SMALL_BYTES: Final = 16 * 1024
_ROUTES_REMEMBERED: Final = 32_768


class Dsp(NamedTuple):
    """Where requests go. A reload makes a new one, and connections to the old are not used again."""

    host: str
    port: int
    authority: bytes
    prefix: bytes
    tls: ssl.SSLContext | None


class Route:
    """What a DUIS Header means under the configuration in force."""

    __slots__ = ("_kind", "_name", "lane", "refused", "sender", "srv", "user")

    def __init__(self, sender: str, user: str | None, srv: str, lane: Lane) -> None:
        self.sender, self.user, self.srv, self.lane = sender, user, srv, lane
        self.refused = False  # the last such request did not pass at once, so `refuse_again` is worth asking
        self._name, self._kind = _sink.plain(user or ""), _sink.NO_KIND  # as the journal has them


class Gate:
    def __init__(
        self,
        files: Files,
        plan: Plan,
        clock: Callable[[], float] = time.monotonic,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        self.clock, self.wall_clock = clock, wall_clock
        self.tally, self.lanes = Tally(), Lanes()
        self.turns = Dispatcher(files.config, plan.limits, wall_clock)
        self.recovery: Recovery = self.turns.health.recovery
        self._waiting_room = WaitingRoom(self.turns, clock)
        # The journal sets these: where fates go, and what answers a user who asks after its own requests.
        self._journal: _sink.Sink | None = None
        self._own_trace: Callable[[frozenset[str] | None, bytes], Awaitable[Reply]] | None = None
        self.admitter: Admitter = Admission(plan.limits)
        self.limits, self.mode = plan.limits, files.config.traffic.mode
        self.configure(files, plan)
        self.steer(plan.limits, files.config.traffic.mode)

    def configure(self, files: Files, plan: Plan) -> None:
        config = self.config = files.config
        self.senders, self.priority = plan.senders, plan.priority
        # A request this small, head and body together, is inside every limit on size.
        self.small_request_bytes = min(SMALL_BYTES, config.limits.header_bytes, config.limits.body_bytes)
        self._refusal_status = config.traffic.refusal_status
        self.srvs = srvs.KNOWN.union(plan.priority)
        self._routes: dict[bytes, Route] = {}
        self.clients = None if config.identity.source == "request" else Clients(config.identity)
        self.lanes.configure(config.limits, config.traffic.priority_ceiling, config.traffic.transform_ceiling)
        self.turns.configure(config, self.limits, self.mode)
        url = urlsplit(config.upstream.url)
        port = url.port or (443 if files.upstream_tls else 80)
        prefix = url.path.rstrip("/").encode()
        self.dsp = Dsp(url.hostname or "", port, url.netloc.encode(), prefix, files.upstream_tls)

    def steer(self, limits: Limits, mode: Mode) -> None:
        """Put these limits, with any overrides and recovery already applied, in force."""
        self.limits, self.mode = limits, mode
        self.reason = terms.DSP_RECOVERING if limits.recovering else terms.ALLOCATION_EXCEEDED
        self._allocations = dict(limits.allocations)
        self.shares = {u: n / limits.available for u, n in limits.allocations.items()}
        self.admitter.configure(limits)
        self.turns.configure(self.config, limits, mode)

    def route(self, sender: str, srv: str, command_variant: int) -> Route:
        lane = self.lanes.of(srv, command_variant, self.priority)
        route = Route(sender, self.senders.get(sender), srv if srv in self.srvs else srvs.OTHER, lane)
        route._kind = _sink.kind(srv, command_variant, lane.name)
        return route

    def usual_route(self, groups: tuple[bytes, ...]) -> Route:
        """From the groups of `duis.find_usual`."""
        return self._route_by_key(b"".join(groups))

    def _route_by_key(self, key: bytes) -> Route:
        route = self._routes.get(key)
        if route is None:
            if len(self._routes) >= _ROUTES_REMEMBERED:
                self._routes.clear()
            route = self._routes[key] = self.route(*_decode_key(key))
        return route

    def refuse_again(self, route: Route, peer: Peer, headers: Headers) -> Reply | None:
        """What an Exchange would answer to a small POST, if a refusal of its user still stands.

        With None, nothing has been counted, and an Exchange must decide. The engines do not use this, and it
        leaves nothing in the journal.
        """
        user, lane = route.user, route.lane
        if lane is not self.lanes.ordinary or user is None or self.mode != "enforce":
            return None
        if lane.in_flight.held >= lane.in_flight.open_below:
            return None
        if self.clients and (
            type(allowed := self.clients.users(peer, headers)) is str or user not in allowed
        ):
            return None
        if not (retry_after := self.admitter.still_refused(user, self.clock())):
            return None
        self.tally._count(user, route.srv, terms.THROTTLED, self.reason)
        return replies.throttled(
            self.reason, self.limits.allocations[user], retry_after, self._refusal_status
        )

    def reject(self, rejection: Rejection, detail: str, address: str, *, probe: bool = False) -> Reply:
        """For what has no Exchange, or no RequestID. A balancer's `probe` is counted, and not recorded."""
        if (journal := self._journal) and not probe and journal.keeps_rejection("", False):
            outcome = (_sink.REJECTED, rejection.label, rejection.status)
            fate = _sink.fate("", _sink.NO_KIND, *outcome, -1, -1, address, "", detail)
            journal.add(False, (self.wall_clock(), -1.0, -1.0, b"", b"", fate))
        return self._rejected(rejection, detail, address, probe)

    def _rejected(
        self,
        rejection: Rejection,
        detail: str,
        address: str,
        probe: bool,
        sender: str = "",
        priority: bool = False,
    ) -> Reply:
        self.tally.count_rejection(rejection.label, sender or address, priority)
        if probe:
            log(logging.DEBUG, "probe", peer=address, reason=rejection.label)
        else:
            log(logging.WARNING, rejection.label, peer=address, detail=detail)
        return replies.problem(rejection.status, rejection.label, detail)
