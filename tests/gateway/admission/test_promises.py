from hypothesis import given, settings

from gateway.admission import Admission
from tests.support import arrivals
from tests.support.arrivals import any_traffic, decide, steady_overload


def outcomes_of(case):
    return decide(Admission(case.limits), case)


@settings(max_examples=120)
@given(any_traffic())
def test_priority_the_guarantee_and_no_needless_throttling_hold_for_any_traffic(case):
    outcomes = outcomes_of(case)
    arrivals.check_priority_passes(case, outcomes)
    arrivals.check_guarantee(case, outcomes)
    arrivals.check_no_throttling_without_overload(case, outcomes)


@settings(max_examples=80)
@given(steady_overload())
def test_overload_protects_the_dsp_wastes_nothing_and_is_shared_fairly(case):
    outcomes = outcomes_of(case)
    arrivals.check_dsp_protected(case, outcomes)
    arrivals.check_nothing_wasted(case, outcomes)
    arrivals.check_flooding_does_not_pay(case, outcomes)


@settings(max_examples=60)
@given(any_traffic(borrowing=False))
def test_without_borrowing_no_second_holds_more_than_an_allocation(case):
    outcomes = outcomes_of(case)
    arrivals.check_guarantee(case, outcomes)
    assert "borrowed" not in outcomes
    for user, allocation in case.limits.allocations.items():
        times = arrivals.passed(case, outcomes, lambda sender, user=user: sender == user)
        assert arrivals.busiest_second(times) <= allocation


def test_the_storm_gives_its_figures():
    case = arrivals.the_storm()
    outcomes = outcomes_of(case)
    refused = {user for (_, user), got in zip(case.arrivals, outcomes, strict=True) if got == "throttled"}
    assert refused == {"B", "D"}
    rates = arrivals.delivered_rates(case, outcomes)
    assert abs(rates["B"] - 32.5) < 1
    assert abs(rates["D"] - 121.7) < 3
    assert arrivals.busiest_second(arrivals.passed(case, outcomes)) <= 300


class Thorough:
    """It lets no refusal stand."""

    def __init__(self, limits):
        self.admission = Admission(limits)
        self.priority, self.exempt = self.admission.priority, self.admission.exempt

    def ordinary(self, user, now):
        self.admission._accounts[user].refused_until = float("-inf")
        return self.admission.ordinary(user, now)


@settings(max_examples=30)
@given(any_traffic() | any_traffic(borrowing=False) | steady_overload())
def test_letting_a_refusal_stand_changes_no_decision(case):
    assert outcomes_of(case) == decide(Thorough(case.limits), case)
