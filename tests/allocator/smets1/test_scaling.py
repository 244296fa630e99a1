from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from allocator.smets1.scaling import Claim, Limit, share_day

CLAIMS = [
    Claim(smso, demand)
    for smso, demands in {"1": (152, 30), "2": (75,), "3": (172, 77), "4": (99, 125)}.items()
    for demand in demands
]


def limits(total, s1sp_one=500, smso_four=250):
    one = Limit("one", s1sp_one, (Limit("1", 250), Limit("2", 250)))
    two = Limit("two", 500, (Limit("3", 250), Limit("4", smso_four)))
    return Limit("total", total, (one, two))


SCENARIOS = [
    (limits(1000), [152, 30, 75, 172, 77, 99, 125], [None] * 7),
    (limits(500), [93, 30, 60, 101, 61, 70, 81], ["total", None, *["total"] * 5]),
    (limits(500, 75), [25, 25, 25, 150, 72, 90, 111], ["one"] * 3 + ["total"] * 4),
    (limits(500, 75, 10), [25, 25, 25, 172, 77, 5, 5], ["one"] * 3 + [None, None, "4", "4"]),
]


def covered(limit, claims):
    """Every limit, with the positions of the claims under it."""
    if not limit.inner:
        return {limit: {at for at, claim in enumerate(claims) if claim.limit == limit.name}}
    below = {name: under for inner in limit.inner for name, under in covered(inner, claims).items()}
    return below | {limit: set().union(*below.values())}


def stepped(claims, total, minimum):
    """Sections 5.3 to 5.5 to the letter: add 0.1 to each supplier in turn, until nobody can take more."""
    step = Fraction(1, 10)
    under = covered(total, claims)
    above = [[limit.name for limit in under if at in under[limit]] for at in range(len(claims))]
    room = {limit.name: Fraction(limit.capacity) for limit in under}
    held = [Fraction(0)] * len(claims)

    def stage(increments, ceilings):
        rising = [at for at, increment in enumerate(increments) if increment]
        while rising:
            for at in list(rising):
                more = increments[at]
                if held[at] + more > ceilings[at] or any(more > room[name] for name in above[at]):
                    rising.remove(at)
                    continue
                held[at] += more
                for name in above[at]:
                    room[name] -= more

    stage([step] * len(claims), [min(claim.demand, minimum) for claim in claims])
    unmet = [claim.demand - flat for claim, flat in zip(claims, held, strict=True)]
    if sum(unmet):
        factors = [each / sum(unmet) for each in unmet]
        stage([step * factor / sum(factors) for factor in factors], [claim.demand for claim in claims])
    return held


@st.composite
def days(draw, most=400):
    capacity = st.integers(0, 2 * most)
    s1sps = tuple(
        Limit(
            f"p{y}",
            draw(capacity),
            tuple(Limit(f"s{y}{x}", draw(capacity)) for x in range(draw(st.integers(1, 3)))),
        )
        for y in range(draw(st.integers(1, 3)))
    )
    smsos = st.sampled_from([smso.name for s1sp in s1sps for smso in s1sp.inner])
    claims = draw(st.lists(st.builds(Claim, smsos, st.integers(0, most)), min_size=1, max_size=9))
    return claims, Limit("total", draw(st.integers(0, 4 * most)), s1sps), draw(st.integers(0, most // 2))


@pytest.mark.parametrize(("total", "commitments", "bound_by"), SCENARIOS)
def test_the_published_scenarios(total, commitments, bound_by):
    shares = share_day(CLAIMS, total, 50)
    assert [share.commitment for share in shares] == commitments
    assert [share.bound_by for share in shares] == bound_by


@pytest.mark.parametrize(("total", "commitments", "_"), SCENARIOS)
def test_stepping_by_a_tenth_gives_the_published_scenarios_too(total, commitments, _):
    assert [int(held) for held in stepped(CLAIMS, total, 50)] == commitments


def test_the_worked_example_stage_by_stage():
    shares = share_day(CLAIMS, limits(500, 75), 50)
    assert [share.flat for share in shares] == [25, 25, 25, 50, 50, 50, 50]
    assert shares[3].exact == 50 + 122 * Fraction(225, 273)


@settings(max_examples=60)
@given(days(most=30))
def test_the_direct_calculation_is_within_a_step_or_two_of_the_stepped_one(day):
    for share, held in zip(share_day(*day), stepped(*day), strict=True):
        assert abs(share.exact - held) <= Fraction(2, 10)


@given(days())
def test_no_limit_or_demand_is_exceeded(day):
    claims, total, _ = day
    shares = share_day(*day)
    for claim, share in zip(claims, shares, strict=True):
        assert 0 <= share.commitment <= share.exact <= claim.demand
    for limit, under in covered(total, claims).items():
        assert sum(shares[at].exact for at in under) <= limit.capacity


@given(days())
def test_a_claim_is_cut_only_by_a_full_limit_above_it(day):
    claims, total, _ = day
    shares = share_day(*day)
    full = {
        limit.name: under
        for limit, under in covered(total, claims).items()
        if sum(shares[at].exact for at in under) == limit.capacity
    }
    for at, (claim, share) in enumerate(zip(claims, shares, strict=True)):
        assert (share.bound_by is None) == (share.commitment == claim.demand)
        assert share.bound_by is None or at in full[share.bound_by]


@given(days(), st.data())
def test_order_does_not_matter(day, data):
    claims, total, minimum = day
    order = data.draw(st.permutations(range(len(claims))))
    shares = share_day(*day)
    assert share_day([claims[at] for at in order], total, minimum) == [shares[at] for at in order]
