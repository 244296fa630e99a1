"""Gateways and a DSP on a virtual clock, running the real code for admission, learning and turns."""

import heapq
import itertools
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Final, NamedTuple

from gateway.admission import Admission, Decision, Limits, terms
from gateway.admission._ticket import REFUSED, SENT, WAITING, Ticket
from gateway.config import Config
from gateway.proxy._dispatch import Dispatcher
from gateway.proxy._peers import Report
from gateway.proxy.holds import Lane, Lanes
from loadtests._dsp_model import DspModel

BEGINS_AT: Final = 1_800_000_000
_STEER_SECONDS, _WAITING_SECONDS, _REFUSAL_SECONDS = 0.05, 0.005, 0.005
_ANY_WAITING: Final = attrgetter("any_waiting")


class Request(NamedTuple):
    user: str
    srv: str
    kind: str = "ordinary"  # or "priority" or "exempt"
    meter: str = ""  # by default, one of its own
    size: int = 2000
    work: float = 1  # of a DSP worker's time, against the usual
    extra_seconds: float = 0  # that its answer takes, without keeping a worker


class Outcome(NamedTuple):
    status: int
    decision: Decision
    reason: str = ""  # the Throttle-Reason
    queued_seconds: float = 0  # at the gateway and at the DSP together


class World:
    """Several gateways share admission and their reports, as they would through Redis."""

    def __init__(self, config: Config, limits: Limits, dsp: DspModel, nodes: int = 1) -> None:
        self.now, self.dsp = 0.0, dsp
        self.gateways = [Dispatcher(config, limits, lambda: BEGINS_AT + self.now) for _ in range(nodes)]
        self._config, self._limits, self._share = config, limits, 1.0
        self._admission, self._lanes = Admission(limits), [Lanes() for _ in range(nodes)]
        for lanes in self._lanes:
            lanes.configure(config.limits, None, None)
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._tick_at = self._report_at = 0.0
        self._board: dict[int, Report] = {}
        self.in_touch = True  # whether the gateways hear each other's reports

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._due, (self.now + seconds, next(self._order), action))

    def run_until(self, end: float) -> None:
        """With no end, until nothing is left to happen."""
        due = self._due
        while True:
            waiting = any(map(_ANY_WAITING, self.gateways))
            if not due and not waiting and end == float("inf"):
                return
            if waiting:
                self._tick_at = min(self._tick_at, self.now + _WAITING_SECONDS)
            if due and due[0][0] <= min(end, self._tick_at):
                self.now, _, action = heapq.heappop(due)
                action()
            elif self._tick_at <= end:
                self.now, self._tick_at = self._tick_at, self._tick_at + _STEER_SECONDS
                self._tick()
            else:
                self.now = end
                return

    def _tick(self) -> None:
        for gateway in self.gateways:
            gateway.tick(self.now)
        if len(self.gateways) > 1 and self.in_touch and self.now >= self._report_at:
            self._report_at = self.now + _STEER_SECONDS - 1e-9
            for node, gateway in enumerate(self.gateways):
                report = self._board[node] = gateway.report(str(node), self.now)
                gateway.hear(report, self._board.values(), self.now)
        share = self.gateways[0].health.recovery.share(BEGINS_AT + self.now)
        if share != self._share:
            self._share, limits = share, self._limits.during_recovery(share)
            self._admission.configure(limits)
            for gateway in self.gateways:
                gateway.configure(self._config, limits, self._config.traffic.mode)

    def send(self, request: Request, done: Callable[[Outcome], None], node: int = 0) -> None:
        """`done` is called later, never from here."""
        user, limits = request.user, self._admission.limits
        lane: Lane = getattr(self._lanes[node], request.kind)
        allocation = limits.allocations[user]
        if not lane.in_flight.fits(user, 1, allocation / limits.available):
            self._refuse(done, allocation, terms.TOO_MANY_IN_FLIGHT, 1)
            return
        decision: Decision = getattr(self._admission, request.kind)(user, self.now)
        if decision.outcome == terms.THROTTLED:
            reason = terms.DSP_RECOVERING if limits.recovering else terms.ALLOCATION_EXCEEDED
            self._refuse(done, allocation, reason, decision.retry_after)
            return
        lane.in_flight.add(user, 1)
        gateway, request_id = self.gateways[node], f"{user}:{request.meter or next(self._order)}".encode()
        ticket = Ticket(user, decision.outcome, request.srv, request.size, self.now, request_id)

        def answer(status: int, queued_seconds: float) -> None:
            lane.in_flight.give(user, 1)
            gateway.heard(ticket, self.now, status, self.dsp.retry_after)
            done(Outcome(status, decision, "", queued_seconds))

        def settle() -> None:
            if ticket.state is SENT:
                queued = self.now - ticket.asked_at + self.dsp.wait(self.now)
                served, seconds = self.dsp.take(self.now, request.work)
                self.after(
                    seconds + request.extra_seconds * served, partial(answer, 200 if served else 503, queued)
                )
            elif ticket.state is REFUSED:
                lane.in_flight.give(user, 1)
                self._refuse(done, allocation, terms.DSP_BUSY, ticket.retry_after)

        gateway.ask(ticket, self.now)
        if ticket.state is WAITING:
            ticket.wake = settle
        else:
            settle()

    def _refuse(
        self, done: Callable[[Outcome], None], allocation: int, reason: str, retry_after: int
    ) -> None:
        outcome = Outcome(503, Decision(terms.THROTTLED, allocation, 0, "", retry_after), reason)
        self.after(_REFUSAL_SECONDS, partial(done, outcome))
