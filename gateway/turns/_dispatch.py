"""Joins what is learnt of the DSP to the giving out of turns.

A caller asks for a turn, says what was heard, and ticks every 25 ms, or every few while anything waits.
A request only leaves a note of what happened to it. Learning reads the notes at each tick, so a fault in it
costs no request: the limits are lifted, and it starts afresh.
"""

import logging
import math
from collections.abc import Callable, Iterable
from math import inf
from typing import Final

from gateway.admission import Limits
from gateway.config import Config, Mode
from gateway.runtime.logs import describe, log
from gateway.turns._health import Health
from gateway.turns._learning.gauge import Load
from gateway.turns._peers import Peers, Report
from gateway.turns._queueing.stragglers import Stragglers
from gateway.turns._queueing.turns import Turns
from gateway.turns._ticket import FIRST, SECOND, SENT, THIRD, Room, Ticket

_REVIEW_SECONDS: Final = 0.024  # a shade under the tick
_IDLE_RATE: Final = 5  # requests a second, too few to make a queue
_SMOOTHED_SECONDS: Final = 0.08  # of the number in flight, which is about the time between reports
_LATELY_SECONDS: Final = 0.5  # since another gateway lent, for it still to have borrowers to cut
_SAVED_SECONDS: Final = 0.1  # of capacity, that an estimate of refusals lets pass at once
_TINY_RATE: Final = 0.01  # so that a share of no traffic is still a number
_MOST_NOTES: Final = 100_000  # in case nothing ticks


class Dispatcher:
    def __init__(self, config: Config, limits: Limits, wall_clock: Callable[[], float]) -> None:
        self.health, self.peers = Health(config.recovery, limits, wall_clock), Peers()
        self.nodes = 1  # at the cluster's last count
        self._turns, self._room = Turns(self._leaving), Room()
        self._review_at = self._reviewed_at = self._spent_at = -inf
        self._part = 1.0  # this gateway's, of a cluster's traffic
        self._rate = self._owed = self._in_flight = self._spare = 0.0
        self._reports = 0
        self._notes: list[Ticket] = []  # each as it leaves, and again as it is answered
        self._stragglers = Stragglers()
        self.faults = 0  # exceptions in learning
        self._settings = config.turns
        self._learning = self._holding = False
        self.configure(config, limits, config.traffic.mode)

    def configure(self, config: Config, limits: Limits, mode: Mode) -> None:
        self._settings, self._learning = config.turns, config.turns.enabled
        self._holding = self._learning and mode == "enforce"
        if not self._learning:
            self.health.forget_weakness()
        self.health.configure(config.recovery, limits)
        self._turns.wait_seconds, self._review_at = config.turns.wait_seconds, -inf
        self._turns.configure(limits)

    @property
    def window(self) -> int:
        """The most requests that may be in flight, or 0 while there is no limit."""
        return math.ceil(self._room.window) if self._room.window < inf else 0

    @property
    def capacity(self) -> float:
        """Answers a second that the DSP can give this gateway, or 0 while it keeps up."""
        return (self.health.capacity(self._part) or 0.0) if self.health.is_slow else 0.0

    @property
    def any_waiting(self) -> bool:
        return self._turns.waiting > 0

    @property
    def is_idle(self) -> bool:
        """Whether the whole cluster has next to no traffic."""
        return self._rate + self.peers.rate < _IDLE_RATE and not self.window

    def waiting(self) -> dict[str, int]:
        """By Throttle-Class."""
        return dict(self._turns.waiting_by_kind)

    def ask(self, ticket: Ticket, now: float) -> bool:
        """The ticket is then sent, refused or waiting. True if it is sent, but enforcing would refuse it."""
        if not self._holding:
            self._turns.send_anyway(ticket, now)
            self._leaving(ticket, now)
        elif self._turns.ask(ticket, now):
            self._leaving(ticket, now)
        self._rate += 1.0
        if ticket.turn in (FIRST, SECOND) and not ticket.borrowed:
            self._owed += 1.0
        return not self._holding and self._learning and self._would_refuse(ticket, now)

    def heard(self, ticket: Ticket, now: float, status: int, retry_after: float = 0.0) -> None:
        if self._learning and ticket.in_flight:
            ticket.heard_at, ticket.status, ticket.asked_to_wait_seconds = now, status, retry_after
            self._notes.append(ticket)
        self.health.watch_for_outage(ticket, status)
        self._turns.end(ticket, now)

    def drop(self, ticket: Ticket, now: float) -> None:
        """It is no longer wanted, or has ended in a way that says nothing of the DSP."""
        ticket.failed = ticket.failed or ticket.state is SENT
        self._turns.end(ticket, now)

    def tick(self, now: float) -> None:
        if now >= self._review_at:
            self._review(now)
        elif self._turns.waiting:
            self._turns.tick(now)

    def report(self, node: str, now: float) -> Report:
        """For the other gateways of a cluster."""
        turns, health = self._turns, self.health
        self._reports += 1
        return Report(
            node,
            self._reports,
            self._rate,
            self._owed,
            self._in_flight,
            health.sent,
            health.answers,
            now - turns.pressed_at,
            now - turns.lent_at,
            turns.flooded,
            turns.crowded,
            health.learnt if self.peers.leads else None,
        )

    def hear(self, own: Report, reports: Iterable[Report], now: float) -> None:
        sent, answers = self.peers.hear(own, reports, now)
        self.health.hear_others(sent, answers, now)
        self._review(now)

    def _leaving(self, ticket: Ticket, now: float) -> None:
        if self._learning and len(self._notes) < _MOST_NOTES:
            ticket.in_flight = self._turns.in_flight + self.peers.in_flight
            self._notes.append(ticket)

    def _review(self, now: float) -> None:
        turns, limits, peers = self._turns, self.health.limits, self.peers
        seconds, self._reviewed_at, self._review_at = now - self._reviewed_at, now, now + _REVIEW_SECONDS
        self._in_flight += (turns.in_flight - self._in_flight) * min(1.0, seconds / _SMOOTHED_SECONDS)
        self._rate, self._owed = self._rate * math.exp(-seconds), self._owed * math.exp(-seconds)
        peers.expire(now)
        nodes = peers.count + 1 if peers.count else self.nodes
        self._part = (self._rate + 1) / (self._rate + peers.rate + peers.count + 1)
        # Twice an even part of the reserve, since no balancer spreads a user's requests quite evenly.
        turns.reserve.rate = (limits.total - limits.available) * min(1.0, 2 / nodes)
        self._room = self._learn(nodes, now) if self._learning else Room()
        turns.room = self._room if self._holding else Room()
        if turns.waiting:
            turns.tick(now)

    def _learn(self, nodes: int, now: float) -> Room:
        try:
            notes, self._notes = self._notes, []
            for ticket in notes:
                if ticket.is_known:
                    self.health.heard(ticket, ticket.heard_at, ticket.status, ticket.asked_to_wait_seconds)
                    self._stragglers.answered(ticket)
                else:
                    ticket.is_known = True
                    self.health.left(ticket, ticket.sent_at)
                    self._stragglers.left(ticket)
            for ticket in self._stragglers.found():
                if not self._settings.window:  # nothing goes past one that an operator has fixed
                    self._turns.end(ticket, now)
            return self._find_room(nodes, now)
        except Exception as error:
            self.faults += 1
            log(logging.ERROR, "learning-failed", error=describe(error))
            self.health.start_afresh()
            fixed = self._settings.window
            return Room.fixed_at(max(1, fixed // nodes)) if fixed else Room()

    def _find_room(self, nodes: int, now: float) -> Room:
        turns, health, peers, fixed = self._turns, self.health, self.peers, self._settings.window
        load = Load(
            turns.in_flight + peers.in_flight,
            max(turns.pressed_at, peers.pressed_at),
            turns.refused_at,
            max(turns.lent_at, peers.lent_at),
            turns.crowded or peers.crowded,
            float(health.limits.total),
        )
        led, flooded = None if peers.leads else peers.learnt, turns.flooded or peers.flooded
        room = health.review(now, load, led, flooded=flooded, holding=self._holding and not fixed)
        if fixed:
            if now - load.pressed_at < 2:
                health.note_window_full()
            return Room.fixed_at(max(1, fixed // nodes))
        if peers.count:
            self._keep_own_part(room, now)
        return room

    def _keep_own_part(self, room: Room, now: float) -> None:
        part, own, peers = self._part, self._in_flight, self.peers
        by_right = (self._owed + _TINY_RATE) / (self._owed + peers.owed + _TINY_RATE)
        room.drain *= max(part, by_right)
        room.window = max(1.0, room.window * by_right, own + (room.window - own - peers.in_flight) * part)
        room.lending = max(0.0, own + (room.lending - own - peers.in_flight) * part)
        room.flood /= peers.count + 1
        room.large = max(1.0, room.large / (peers.count + 1))
        room.paces_owed = room.paces_owed and now - peers.lent_at > _LATELY_SECONDS

    def _would_refuse(self, ticket: Ticket, now: float) -> bool:
        """An estimate, since the DSP's queue is not what it would have been."""
        if (capacity := self.health.capacity(self._part)) is None:
            over = self._turns.in_flight > self._room.window and self._room.fixed
            return over and ticket.borrowed
        self._spare = min(2 + capacity * _SAVED_SECONDS, self._spare + capacity * (now - self._spent_at))
        self._spent_at, owed = now, capacity * self._settings.wait_seconds
        if ticket.turn == THIRD:
            self._spare -= 1.0 if self._spare >= 1 else 0.0
        elif self._spare < (1.0 if ticket.borrowed else -owed) and ticket.turn == SECOND:
            return True
        else:
            self._spare = max(-owed - 1, self._spare - 1)
        return False
