"""The gateway does no harm, whatever kind of DSP it meets. On a virtual clock."""

import pytest

from gateway import _compiled
from loadtests._dsp_model import DspSettings, Spell
from loadtests._kinds import EIGHTY, KINDS, SIX, Kind, Trial, does_no_harm
from loadtests._virtual import Request
from loadtests._weak_cases import CASES, FLOODED, STEADY, score
from tests.support import kinds
from tests.support.weak import arrivals, at_once, play, scaled, steadily, world

QUICK = ("transform pool", "instant flooder", "sheds with 500s", "crawling")
BUSY, SLOW = scaled(FLOODED), CASES["slow"].dsp


def is_met(kind, users=SIX, seed=0, nodes=1):
    met, *scores = kinds.judged(kind, kind.trial(users, seed), nodes)
    return met or pytest.fail(str(scores))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in KINDS]
)
def test_each_kind_meets_its_goal(name):
    assert is_met(KINDS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["late meters", "bursts", "pauses", "instant flooder", "thrashing"])
def test_eighty_users_fare_as_well_as_six(name):
    assert is_met(KINDS[name], EIGHTY)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_no_mixture_of_faults_makes_it_worse_than_no_gateway(seed):
    assert is_met(kinds.mixture(seed)[1], seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.005, 0.03])
def test_random_failures_are_not_believed_however_long_they_last(share):
    assert is_met(Kind(lambda trial: trial.errors(share), does_no_harm, 15, 400))


@pytest.mark.slow
def test_three_gateways_do_no_harm_and_still_protect_when_faults_are_mixed():
    assert is_met(Kind(lambda trial: trial.errors().late_meters().pauses(), does_no_harm, 15, 75), nodes=3)
    trial = Trial(SIX, 0, 35).weak().own_pool().instant_flooder().errors()
    got = trial.score(play(kinds.world(trial, 3), kinds.traffic(trial)), 18)
    assert min(got) > 0.97


@pytest.mark.parametrize("flow", ["A", "B"])
def test_one_users_500s_cost_nobody_else_a_request_or_a_wait(flow):
    dsp = DspSettings(spells=(Spell(start=2, status=500, requests=0.5, sender="bad"),))
    bad = steadily("bad", Request(flow, "4.3", sender="bad"), 100, 0, 10)
    modest = steadily("F", Request("F", "4.2"), 5, 0, 10)
    results = play(place := world(dsp), arrivals(STEADY[1:3], 10), bad, modest)
    others = [sent for sent in results if sent.flow != "bad"]
    assert all(sent.answered and sent.queued < 0.05 for sent in others)
    assert place.gateways[0].health.state() == "healthy"


def test_a_lookup_does_not_take_waiting_firmware_along():
    """Both are addressed to the DCC's own ID."""
    firmware = at_once("firmware", Request("A", "11.1", meter="dcc", size=10**6, work=55), 100, 2)
    lookups = steadily("lookup", Request("A", "8.2", meter="dcc"), 1, 2.1, 8)
    results = play(world(DspSettings()), arrivals(STEADY, 8), firmware, lookups)
    assert score(results, 2, 8).top_ups == 1
    assert all(sent.seconds < 1 for sent in results if sent.flow == "lookup")


def test_a_fixed_window_outlives_the_loss_of_the_leader_in_a_slow_spell():
    dsp = DspSettings(spells=(Spell(start=1, end=6, speed=0.5),))
    place = world(dsp, nodes=3, turns={"window": 24})
    place.after(5, lambda: setattr(place, "in_touch", False))
    for gateway in place.gateways:
        gateway.nodes = 3
    results = play(place, arrivals(BUSY, 10, 0.02))
    assert [gateway.faults for gateway in place.gateways] == [0, 0, 0]
    assert score(results, 7, 10)[:2] == (1, 1)


@pytest.mark.skipif(_compiled.running() == _compiled.COMPILED, reason="compiled code cannot be patched")
def test_a_window_that_the_learner_has_wrong_is_overruled():
    place = world(DspSettings(latency_seconds=0.2))
    limiter = place.gateways[0].health.limiter
    limiter._steer = lambda *_: None  # it believes whatever it was last told
    place.after(2, lambda: limiter.take_over(2, place.now))
    results = play(place, arrivals([*STEADY, *FLOODED[:1]], 16, 0.02))
    assert score(results, 2.5, 3.5).in_allocation < 0.9
    assert score(results, 9, 16).in_allocation == 1
