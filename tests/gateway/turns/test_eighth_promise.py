"""The gateway does no harm, whatever kind of DSP it meets. On a virtual clock."""

import pytest

from gateway import _compiled
from loadtests._dsp_model import DspSettings, Spell
from loadtests._kinds import EIGHTY, KINDS, MIXED, SIX, Kind, Trial, does_no_harm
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
@pytest.mark.parametrize(
    "seed",
    [1002, 1013, 1073, 1093, 1191, 2086, 2160, 3117],
    ids=[
        "a pause that sheds is no limit on the rate",
        "failures in a pause are no proof of a queue",
        "a long trial of more load earns no long rest",
        "a Retry-After in a pause is no outage",
        "the end of a hold is no burst",
        "a limit on the rate that was met once holds back nothing that is owed",
        "failures at a distance are no proof of a queue",
        "late meters are no reason for less load, and lose their places after a pause",
    ],
)
def test_no_fault_is_taken_for_another(seed):
    assert is_met(kinds.mixture(seed)[1]._replace(goal=does_no_harm), seed=seed)


def test_a_lull_in_failures_that_are_usual_is_not_taken_for_a_cut_that_helped():
    assert is_met(KINDS["refused meters"], seed=2007)


def test_chance_does_not_excuse_a_gateway_that_loses_requests():
    trial = Trial(SIX, 0, 25).errors()
    without = kinds.unaided(trial, traffic := kinds.traffic(trial))
    results = kinds.unaided(trial, traffic)
    assert kinds.does_no_harm_but_by_chance(trial, 15, results, lambda: without)
    for sent in results[::30]:
        sent.answered = False
    assert not kinds.does_no_harm_but_by_chance(trial, 15, results, lambda: without)


def test_a_hold_makes_few_late_at_a_dsp_that_is_already_far_away():
    trial = Trial(SIX, 1010, 72).drift()
    assert trial.score(play(kinds.world(trial), kinds.traffic(trial)), 55).in_allocation > 0.98


@pytest.mark.parametrize(
    ("users", "seed"),
    [(SIX, 1094), pytest.param(EIGHTY, 1015, marks=pytest.mark.slow)],
    ids=["it is seen between readings", "it is stopped sooner the second time"],
)
def test_thrashing_that_is_hard_to_see_is_still_stopped(users, seed):
    assert is_met(KINDS["thrashing"], users, seed)


def test_trying_more_load_costs_few_top_ups_at_a_dsp_that_is_too_weak_and_sheds():
    trial = Trial(SIX, 0, 45).flood().spell(speed=0.25).sheds()
    results = play(kinds.world(trial), traffic := kinds.traffic(trial))
    ours, theirs = (trial.score(each, 20).top_ups for each in (results, kinds.unaided(trial, traffic)))
    assert (ours > 0.9, theirs < 0.3) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.005, 0.03])
def test_random_failures_are_not_believed_however_long_they_last(share):
    assert is_met(Kind(lambda trial: trial.errors(share), does_no_harm, 15, 400))


@pytest.mark.slow
def test_three_gateways_do_no_harm_and_still_protect_when_faults_are_mixed():
    assert is_met(MIXED, nodes=3)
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
