"""What passes is served, on a virtual clock."""

from collections import Counter

import pytest

from loadtests._dsp_model import DspModel, DspSettings, Spell
from loadtests._virtual import Request
from loadtests._weak_cases import CASES, FLOODED, STEADY, score
from tests.support.any_dsp import ANY_CASES, AnyDsp, is_kept
from tests.support.weak import arrivals, at_once, play, scaled, steadily, world

HEALTHY, SLOW = CASES["healthy"].dsp, CASES["slow"].dsp
BUSY = scaled(FLOODED)
FIRMWARE = Request("A", "11.1", size=10**6, work=55)  # it keeps a worker for two seconds


def holds(results, start, end, possible):
    got = score(results, start, end)
    return is_kept(got._replace(answers_per_second=got.answers_per_second / possible)) or pytest.fail(
        str(got)
    )


def rates(results, start, end):
    answered = Counter(sent.flow for sent in results if sent.answered and start <= sent.at < end)
    return {flow: count / (end - start) for flow, count in answered.items()}


def watched(place, *traffic):
    states = set()
    results = play(place, *traffic, watch=lambda _: states.add(place.gateways[0].health.state()))
    return results, states


def refused(results, start=0):
    return sum(sent.throttle_reason == "dsp-busy" for sent in results if sent.at >= start)


@pytest.mark.parametrize("name", [name for name in CASES if name != "too weak"])
def test_top_ups_and_allocations_are_answered_and_the_dsp_is_kept_busy(name):
    dsp, judged, flows, possible = CASES[name]
    assert holds(play(world(dsp), arrivals(flows, judged[1], 0.02)), *judged, possible)


@pytest.mark.parametrize("weights", [(1, 1, 1), (3, 1, 1)])
@pytest.mark.parametrize("name", ["slow", "shedding"])
def test_three_gateways_keep_one_window(name, weights):
    results = play(world(CASES[name].dsp, nodes=3), arrivals(BUSY, 16, 0.02), weights=weights)
    assert holds(results, 8, 16, 165)


def test_gateways_that_lose_touch_still_answer_top_ups():
    place = world(SLOW, nodes=3)
    place.after(8, lambda: setattr(place, "in_touch", False))
    got = score(play(place, arrivals(BUSY, 20, 0.02)), 8, 20)
    assert (got.top_ups >= 0.99, got.in_allocation >= 0.9, got.answers_per_second > 148) == (True,) * 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(23))
def test_it_holds_for_any_dsp_that_slows(seed):
    assert is_kept(got := AnyDsp.of(seed).score()), got


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in ANY_CASES if case != "slow"])
def test_every_other_case_holds_for_dsps_that_give_many_answers(case):
    """Those that give few have more misses, which docs/performance.md counts. The fastest only cost time."""
    dsps = [AnyDsp.of(seed, case) for seed in range(23)]
    dsps = [dsp for dsp in dsps if 300 <= dsp.rate <= 1000 and dsp.slowed_latency <= 2]
    assert len(dsps) >= 4
    assert [(dsp, got) for dsp in dsps if not is_kept(got := dsp.score())] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_dsp_too_weak_for_the_guarantees_serves_top_ups_and_shares_the_rest_by_allocation(seed):
    dsp, judged, flows, possible = CASES["too weak"]
    results = play(world(dsp, seed=seed), arrivals(scaled(flows), judged[1], 0.02, seed))
    got, rate = score(results, *judged), rates(results, *judged)
    assert (got.top_ups >= 0.99, got.answers_per_second >= 0.9 * possible) == (True, True)
    assert [rate["C"], rate["D"]] == pytest.approx([rate["A"] * 21 / 226, rate["A"] * 15 / 226], abs=1)
    assert max(sent.seconds for sent in results if sent.at >= judged[0]) < 1


def test_what_room_there_is_stays_shared_as_the_sixth_promise_says():
    modest = steadily("F", Request("F", "4.2"), 3, 0, 18)
    rate = rates(play(world(SLOW), arrivals(FLOODED, 18, 0.02), modest), 8, 18)
    assert rate["D"] / rate["B"] == pytest.approx(15 / 4, rel=0.15)
    assert rate["F"] > 2.4


def test_the_state_and_capacity_say_that_the_dsp_is_slow_and_then_that_it_is_not():
    place, seen = world(DspSettings(spells=(Spell(start=3, end=10, speed=0.5),))), {}
    gateway = place.gateways[0]
    for at in (2, 9, 17):
        place.after(
            at, lambda at=at: seen.update({at: (gateway.health.state(), gateway.capacity, gateway.window)})
        )
    play(place, arrivals(BUSY, 18))
    assert seen[2] == seen[17] == ("healthy", 0, 0)
    assert seen[9] == ("slow", pytest.approx(165, rel=0.1), pytest.approx(30, abs=15))


def test_a_flood_that_outruns_a_sound_dsp_is_not_blamed_on_the_dsp():
    assert watched(world(HEALTHY), arrivals(CASES["priority flood"].flows, 6))[1] == {"healthy"}


@pytest.mark.slow
def test_normal_latency_does_not_creep_in_a_long_slow_spell():
    results = play(
        world(DspSettings(capacity=110, workers=30, spells=SLOW.spells), 1 / 3),
        arrivals(scaled(FLOODED, 1 / 3), 240, 0.02),
    )
    assert max(sent.queued for sent in results if sent.at > 200) < 0.7


def test_a_dsp_that_becomes_distant_while_it_is_slow_is_not_starved():
    spells = (Spell(start=3, speed=0.5), Spell(start=8, extra_seconds=0.4))
    assert holds(play(world(DspSettings(spells=spells)), arrivals(BUSY, 22)), 13, 22, 165)


class LosesWorkers(DspModel):
    def take(self, now, work=1):
        if now > 5:
            self._server.free_at = sorted(self._server.free_at[:60])
        return super().take(now, work)


HALF, FAR = Spell(start=5, speed=0.5), {"latency_seconds": 1}
OTHER_CHANGES = {
    "it loses half of its workers": LosesWorkers(DspSettings(workers=120)),
    "it had much to spare": DspSettings(capacity=990, workers=120, spells=(Spell(start=5, speed=1 / 6),)),
    "it comes nearer": DspSettings(spells=(HALF, Spell(start=0, end=12, extra_seconds=1))),
    "it gets worse": DspSettings(spells=(HALF, Spell(start=5, end=18, speed=1.6)), **FAR),
    "it gets a little better": DspSettings(spells=(HALF, Spell(start=5, end=14, speed=0.5)), **FAR),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_CHANGES)
def test_the_window_follows_other_ways_of_ending_at_half_capacity(name):
    results = play(world(OTHER_CHANGES[name]), arrivals(BUSY, 50, 0.02))
    owed = [sent for sent in results if sent.at > 35 and sent.flow not in "BD"]
    assert sum(sent.answered and sent.queued < 0.8 for sent in owed) >= 0.99 * len(owed)
    assert sum(rates(results, 35, 50).values()) >= 0.9 * 165


@pytest.mark.parametrize(
    ("dsp", "longest"),
    [
        (AnyDsp(144, 394, 16, 1.437, False, 0.2, 0, "too weak"), 9),  # 5 s are queued before any sign
        (AnyDsp(176, 57, 69, 1.211, True, 0.2, 10, "too weak"), 6),
    ],
    ids=["distant", "few answers"],
)
def test_a_collapse_is_stopped_without_waiting_for_readings(dsp, longest):
    assert (
        max(sent.queued for sent in play(dsp.world(DspModel(dsp.settings(), dsp.seed)), dsp.traffic()))
        < longest
    )


def test_a_distant_dsp_is_not_taken_to_serve_transforms_apart_and_so_flooded_with_them():
    assert AnyDsp.of(7058, "transform flood").score().top_ups == 1


@pytest.mark.slow
def test_a_distant_dsp_that_collapses_is_not_swamped_again_while_its_knee_is_found():
    dsp = AnyDsp(95, 1657, 21, 1.966, False, 0.2, 10, "too weak")
    assert is_kept(got := dsp.score()), got


def test_a_capacity_that_is_set_far_too_high_does_not_blunt_the_window():
    place = world(SLOW, scale=100)
    results = play(place, arrivals(STEADY, 16, 0.02), steadily("B", Request("B", "4.2"), 190, 0, 16))
    assert score(results, 8, 16).top_ups == 1
    assert sum(rates(results, 8, 16).values()) >= 0.9 * 165


@pytest.mark.parametrize("latency", [0, 1])
def test_a_dsp_that_has_stopped_shedding_is_filled_again(latency):
    spells = (Spell(start=8, end=20, speed=0.5),)
    dsp = DspSettings(spells=spells, shed_after_seconds=0.2, latency_seconds=latency)
    results = play(world(dsp), arrivals(BUSY, 46, 0.02))
    assert (refused(results) > 1000, refused(results, 40)) == (True, 0)


def test_one_users_failures_do_not_narrow_a_slow_dsps_window():
    class Picky(DspModel):
        def take(self, now, work=1):
            return (False, 0.01) if work == 2 else super().take(now, work)

    failing = steadily("F", Request("B", "4.3", work=2), 2, 0, 24)
    got = score(play(world(Picky(SLOW)), arrivals(BUSY, 24, 0.02), failing), 10, 24)
    assert got == pytest.approx((1, 1, 165), rel=0.02)


NO_WOLF = {
    "a whole allocation at once, while it is lent": (HEALTHY, at_once("A", Request("A", "4.2"), 226, 3, 6.3)),
    "the same every second": (HEALTHY, at_once("A", Request("A", "4.2"), 226, *range(9))),
    "slow SRVs": (HEALTHY, steadily("A", Request("A", "4.1.2", extra_seconds=2), 100, 3, 8)),
    "one user's requests hang": (HEALTHY, steadily("B", Request("B", "4.3", extra_seconds=30), 50, 3, 9)),
    "a few firmware requests": (DspSettings(capacity=495, workers=18), at_once("A", FIRMWARE, 4, 3)),
    "a step of two seconds": (DspSettings(spells=(Spell(start=3, extra_seconds=2),)), []),
    "moving away": (DspSettings(spells=(Spell(start=2, extra_seconds=0.4, ramp_seconds=6),)), []),
    "far away from the start": (DspSettings(latency_seconds=2), []),
    "a long tail": (DspSettings(capacity=400, workers=200, service_times="long-tailed"), []),
}


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize("name", NO_WOLF)
def test_a_dsp_that_keeps_up_is_never_called_slow_and_costs_nobody_a_refusal(name, nodes):
    dsp, more = NO_WOLF[name]
    results, states = watched(world(dsp, nodes=nodes), arrivals([f for f in BUSY if f.name != "A"], 10), more)
    assert (states, refused(results)) == ({"healthy"}, 0)


def test_with_a_dsp_that_keeps_up_every_request_fares_just_as_without_turns():
    with_turns, without = (
        play(world(HEALTHY, turns={"enabled": enabled}), arrivals(FLOODED, 6, 0.02))
        for enabled in (True, False)
    )
    assert with_turns == without


@pytest.mark.parametrize("dsp", [HEALTHY, SLOW], ids=["healthy", "slow"])
def test_firmware_by_the_hundred_leaves_room_for_top_ups(dsp):
    firmware = [*at_once("firmware", FIRMWARE, 100, 8), *steadily("firmware", FIRMWARE, 50, 8, 24)]
    results = play(world(dsp), arrivals(STEADY if dsp is HEALTHY else BUSY, 24), firmware)
    assert score(results, 8, 24).top_ups >= 0.99
    assert score(results, 11, 24).in_allocation >= 0.99
    assert rates(results, 12, 24)["firmware"] > 0.2


class RateLimited(DspModel):
    """From second 3 it refuses whatever is over 165 a second, and never queues."""

    tokens = at = 0

    def take(self, now, work=1):
        self.tokens, self.at = min(20, self.tokens + (now - self.at) * (165 if now > 3 else 999)), now
        served = self.tokens >= 1
        self.tokens -= served
        return served, 0.01


@pytest.mark.parametrize("nodes", [1, 3])
def test_a_dsp_that_sheds_with_no_queue_is_paced(nodes):
    results, states = watched(world(RateLimited(HEALTHY), nodes=nodes), arrivals(BUSY, 50, 0.02))
    got = score(results, 9, 50)  # which meets the limit several times
    assert (min(got[:2]) > 0.98, got.answers_per_second > 0.9 * 165, "slow" in states) == (True,) * 3


@pytest.mark.parametrize("asks", [0, 30])
@pytest.mark.parametrize("share", [0.005, 0.05, 0.3])
def test_failures_that_load_does_not_cause_are_soon_taken_as_normal(share, asks):
    class Flaky(DspModel):
        retry_after = asks

        def take(self, now, work=1):
            return (False, 0.01) if self._rng.random() < share else super().take(now, work)

    results = play(world(Flaky(HEALTHY)), arrivals(BUSY, 20))
    assert refused(results, 10) == 0
    assert asks or refused(sent for sent in results if sent.flow in "ACE") == 0


@pytest.mark.parametrize("asks", [0, 30])
def test_a_moments_refusals_hold_up_no_top_up_and_are_soon_forgotten(asks):
    class Blip(DspModel):
        retry_after = asks

        def take(self, now, work=1):
            return (False, 0.01) if 3 < now < 3.6 else super().take(now, work)

    results = play(world(Blip(HEALTHY)), arrivals(BUSY, 14))
    assert score(results, 3.6, 14).top_ups == 1
    assert holds(results, 8, 14, 295)


def test_requests_that_never_come_back_do_not_keep_a_restored_dsp_idle():
    class Lost(DspModel):
        def take(self, now, work=1):
            return (False, 30) if 3 < now < 10 else super().take(now, work)

    assert holds(play(world(Lost(HEALTHY)), arrivals(BUSY, 18)), 14, 18, 295)


@pytest.mark.parametrize("sections", [{"turns": {"enabled": False}}, {"traffic": {"mode": "observe"}}])
def test_it_can_be_turned_off(sections):
    results = play(world(SLOW, **sections), arrivals(BUSY, 10))
    assert (refused(results), score(results, 8, 10).top_ups) == (0, 0)


def test_a_fixed_window_is_never_passed_and_still_shows_a_slow_dsp():
    place, most = world(SLOW, turns={"window": 16}), []
    results = play(place, arrivals(BUSY, 12), watch=lambda _: most.append(place.gateways[0]._turns.in_flight))
    assert holds(results, 5, 12, 165)
    assert max(most) <= 16
    assert (place.gateways[0].health.state(), place.gateways[0].capacity) == (
        "slow",
        pytest.approx(165, rel=0.1),
    )


def test_observe_holds_nothing_back_but_sees_a_slow_dsp_and_counts_what_it_would_have_refused():
    place, would_refuse = world(SLOW, traffic={"mode": "observe"}), []
    place.lives[0].watchers.append(lambda life: life.reason == "dsp-busy" and would_refuse.append(life))
    _, states = watched(place, arrivals(BUSY, 12))
    late = [life.outcome for life in would_refuse if life.read_at >= 8]
    assert (states, set(late)) == ({"healthy", "slow"}, {"borrowed"})
    assert len(late) / 4 == pytest.approx(sum(flow.rate for flow in BUSY) - 165, rel=0.2)
