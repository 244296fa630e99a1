"""The check, before DSPs whose rate of answers is a known function of the number in flight."""

from math import inf

import pytest

from gateway.turns._learning.check import Check


def play(rate_at, window, seconds=30, *, refusing=True, calm=None):
    """The learner keeps whatever window it is given. Returns the number in flight at each tick."""
    check, answers, loads = Check(), 0.0, []
    for tick in range(-80 if calm else 0, seconds * 40):
        limit = window if tick >= 0 else inf
        load = check.limits(window, window)[0] if tick >= 0 else calm
        answers += rate_at(load) / 40
        window = (
            check.review(tick / 40, (int(answers), 0), load, limit, refusing=refusing and tick >= 0) or window
        )
        loads.append(load)
    return loads[-seconds * 40 :]


def queue(knee, rate):
    return lambda load: rate * min(1, load / knee)


def thrashing(load):
    return 300 * min(1, load / 12) / (1 + max(0, min(load, 144) - 12) / 48)


def test_a_window_that_is_too_low_rises_until_more_load_brings_no_more():
    assert 90 <= min(play(queue(100, 1000), 10)[-400:]) <= 400


def test_a_window_that_is_right_is_tried_again_and_again_but_mostly_left_alone():
    loads = play(queue(20, 200), 30)
    assert max(loads[-400:]) > 30
    assert (loads.count(30) > 0.7 * len(loads), max(loads) <= 30 + 0.26 * 200) == (True, True)


def test_more_load_is_not_tried_while_nothing_owed_is_refused():
    assert set(play(queue(100, 1000), 10, refusing=False)) == {10}


@pytest.mark.parametrize("rate_at", [thrashing, queue(12, 100)], ids=["more", "as many"])
def test_a_window_comes_down_while_less_load_brings_as_many_answers(rate_at):
    load = min(play(rate_at, 300, 100, calm=10)[-200:])
    assert (load / rate_at(load) < 0.5, load >= 12) == (True, True)


def test_a_distant_dsp_keeps_its_window_and_owed_requests_are_not_cut_on_suspicion():
    assert set(play(queue(400, 200), 400, 200, refusing=False)) == {400}
