"""An explanation never seems to contradict the decision that it explains."""

import pytest

from gateway.journal._entries import Entry, Fate
from gateway.journal._explain import explain
from gateway.journal._seconds import Scene, Sent


def told(outcome, reason, sent, by_all, own):
    fate = Fate("B", "4.2", 1, "ordinary", outcome, reason, 503, 4, 1, "::1", "", "")
    scene = Scene(Sent(sent), by_all, 270, "enforce", "healthy", False)
    return explain(Entry(0, 0, 0, "", b"", fate), scene, own=own)


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize(
    ("sent", "by_all", "needs_saying"), [(200, 200, True), (3, 400, True), (200, 400, False)]
)
def test_a_refusal_that_the_clocks_second_does_not_account_for(own, sent, by_all, needs_saying):
    said = told("throttled", "allocation-exceeded", sent, by_all, own)
    assert "within available capacity" not in said
    assert ("admission counts the second up to each request" in said) == needs_saying


def test_borrowing_by_a_user_who_was_within_its_allocation_by_the_clock():
    assert ["admission counts" in told("borrowed", "", sent, 9, True) for sent in (3, 9)] == [True, False]
