"""Whose turn it is, with a window that is given and a clock that is passed in."""

import itertools
import random
from collections import Counter

import pytest

from gateway.admission.terms import ALLOCATION, BORROWED, EXEMPT, PRIORITY
from gateway.turns._queueing.turns import Turns
from gateway.turns._ticket import DROPPED, REFUSED, SENT, WAITING, Room, Ticket
from tests.support.weak import limits


class Desk:
    """A DSP with a fixed number of places, all of them taken at first."""

    def __init__(self, window=1):
        self.left, self.in_flight, self.now, self._meters = [], [], 0.0, itertools.count()
        self.turns = Turns(self._leaves)
        self.turns.configure(limits())
        self.turns.reserve.rate = 30.0
        self.turns.room = Room.fixed_at(window)
        for _ in range(window):
            self.ask("F", ALLOCATION)
        self.left.clear()

    def ask(self, user, kind, meter=None, srv="4.2", size=2000):
        ticket = Ticket(user, kind, srv, size, self.now, f"{user}:{meter or next(self._meters)}".encode())
        if self.turns.ask(ticket, self.now):
            self._leaves(ticket, self.now)
        return ticket

    def _leaves(self, ticket, now):
        self.left.append(ticket)
        self.in_flight.append(ticket)

    def answer(self, count=1):
        for _ in range(count):
            self.turns.end(self.in_flight.pop(0), self.now)

    def wait(self, seconds):
        self.now += seconds
        self.turns.tick(self.now)


def test_priority_goes_first_then_allocations_then_transforms_and_nothing_is_lent():
    desk = Desk()
    transform, ordinary, top_up = (desk.ask("A", kind) for kind in (EXEMPT, ALLOCATION, PRIORITY))
    assert desk.ask("B", BORROWED).state is REFUSED
    desk.answer(3)
    assert desk.left == [top_up, ordinary, transform]


def test_only_ordinary_requests_are_refused_for_their_wait():
    desk = Desk()
    tickets = [desk.ask("A", kind) for kind in (ALLOCATION, PRIORITY, EXEMPT)]
    desk.wait(0.49)
    assert {ticket.state for ticket in tickets} == {WAITING}
    desk.wait(0.02)
    assert (tickets[0].state, tickets[0].retry_after) == (REFUSED, 1)
    desk.wait(3600)
    assert [ticket.state for ticket in tickets[1:]] == [WAITING, WAITING]


def test_until_the_dsp_is_known_to_be_weak_a_wait_ends_in_being_sent():
    desk = Desk()
    desk.turns.room.refuses_borrowed = desk.turns.room.refuses_owed = False
    tickets = [desk.ask("B", BORROWED), desk.ask("A", ALLOCATION)]
    desk.wait(0.5)
    assert [ticket.state for ticket in tickets] == [SENT, SENT]


def test_those_that_waited_leave_no_faster_than_the_dsp_can_take_when_a_limit_ends():
    desk = Desk()
    for _ in range(100):
        desk.ask("A", ALLOCATION)
    desk.turns.room = Room()
    desk.turns.room.drain = 300
    for _ in range(20):
        desk.wait(0.005)
    assert 28 <= len(desk.left) <= 35
    assert [desk.ask(user, kind).state for user, kind in (("A", PRIORITY), ("C", ALLOCATION))] == [SENT, SENT]


def test_turns_inside_allocations_are_shared_in_proportion_to_them():
    desk = Desk()
    for user in "ACD":
        for _ in range(300):
            desk.ask(user, ALLOCATION)
    desk.answer(262)
    got = Counter(ticket.user for ticket in desk.left)
    assert [got[user] for user in "ACD"] == pytest.approx([226, 21, 15], abs=1)


@pytest.mark.parametrize("flood", [PRIORITY, EXEMPT])
@pytest.mark.parametrize(("user", "kind"), [("C", PRIORITY), ("C", EXEMPT), ("D", PRIORITY), ("D", EXEMPT)])
def test_a_flood_holds_up_neither_another_user_nor_its_own_other_srvs(flood, user, kind):
    desk = Desk()
    for _ in range(500):
        desk.ask("D", flood, srv="7.4")
    desk.answer(40)
    modest = desk.ask(user, kind, srv="2.2")
    desk.answer(2)
    assert modest in desk.left


def test_priority_past_a_fair_share_of_the_reserve_goes_behind_allocations():
    desk = Desk()
    for _ in range(100):
        desk.ask("D", PRIORITY)
    ordinary = desk.ask("A", ALLOCATION)
    desk.answer(50)
    assert desk.left.index(ordinary) == 31  # the reserve, and the one that is always allowed


def test_transforms_do_not_starve_behind_allocations_that_cannot_be_met():
    desk = Desk()
    for _ in range(100):
        desk.ask("C", EXEMPT)
    for _ in range(240):
        desk.ask("A", ALLOCATION)
        desk.ask("A", ALLOCATION)
        desk.wait(0.01)
        desk.answer()
    assert 18 <= sum(ticket.kind == EXEMPT for ticket in desk.left) <= 20


@pytest.mark.parametrize("room", [Room.fixed_at(1), Room(1.0, 1.0)], ids=["fixed", "learnt"])
def test_transforms_do_not_starve_behind_priority_requests_that_fill_the_dsp(room):
    desk = Desk()
    desk.turns.room = room
    transforms = [desk.ask("C", EXEMPT) for _ in range(3)]
    for step in range(100):
        desk.ask("A", PRIORITY)
        desk.wait(0.04)
        desk.answer(step % 4 > 0)
    assert all(ticket in desk.left for ticket in transforms)
    assert desk.turns.waiting_by_kind[PRIORITY]


def test_a_priority_request_takes_earlier_ones_for_its_meter_along():
    desk = Desk()
    others = [desk.ask("A", ALLOCATION) for _ in range(3)]
    same = [desk.ask("A", kind, "meter") for kind in (EXEMPT, ALLOCATION, PRIORITY)]
    desk.answer(6)
    assert desk.left == same + others


def test_a_flood_to_one_meter_is_not_hurried_through_by_a_top_up():
    desk = Desk()
    for _ in range(100):
        desk.ask("D", EXEMPT, "meter")
    desk.ask("D", PRIORITY, "meter")
    ordinary = desk.ask("A", ALLOCATION)
    desk.answer()
    assert desk.left == [ordinary]


def test_a_request_whose_client_has_gone_is_never_sent():
    desk = Desk()
    gone, next_one = desk.ask("A", PRIORITY, "meter"), desk.ask("A", PRIORITY, "meter")
    desk.turns.end(gone, desk.now)
    desk.answer()
    assert (gone.state, desk.left) == (DROPPED, [next_one])


@pytest.mark.parametrize("seed", range(10))
def test_whatever_happens_order_and_the_window_are_kept_and_every_ticket_is_settled(seed):
    rng, desk, tickets = random.Random(seed), Desk(window=4), []
    for _ in range(1500):
        if (roll := rng.random()) < 0.5:
            kind, size = rng.choice((PRIORITY, ALLOCATION, EXEMPT, BORROWED)), rng.choice((1, 1, 1, 10**6))
            tickets.append(desk.ask(rng.choice("ACD"), kind, rng.choice("xyz"), rng.choice("12"), size))
        elif roll < 0.85:
            desk.answer(bool(desk.in_flight))
        elif roll < 0.9 and tickets and (ticket := rng.choice(tickets[-20:])).state is WAITING:
            desk.turns.end(ticket, desk.now)
        else:
            desk.wait(rng.random() / 10)
        assert len(desk.in_flight) == desk.turns.in_flight <= 4
    while desk.in_flight:
        desk.answer()
    assert not desk.turns.waiting
    assert all(ticket.kind in (ALLOCATION, BORROWED) for ticket in tickets if ticket.state is REFUSED)
    for meter in {ticket.meter for ticket in tickets}:
        places = [tickets.index(ticket) for ticket in desk.left if ticket.meter == meter]
        assert places == sorted(places)


@pytest.mark.parametrize(("answers_come", "sent"), [(True, 0), (False, 3)])
def test_one_goes_past_a_full_window_now_and_then_only_while_no_answers_come(answers_come, sent):
    desk = Desk(20)
    desk.turns.room = Room(2.0, 2.0)
    for _ in range(10):
        desk.ask("A", EXEMPT)
    for _ in range(10):
        desk.wait(0.1)
        desk.answer(answers_come)
        desk.turns.end(desk.ask("B", EXEMPT), desk.now)  # a client that gives up is no sign of life
    assert len(desk.left) == sent
