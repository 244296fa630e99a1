import pytest

from tests.support.register import Rehearsal, answer, ask, both, event, pick, point, switch


@pytest.fixture
def register(tmp_path):
    return Rehearsal(tmp_path, point(mop="MOPA", dc="DCOA"))


def test_6_1_1_a_change_of_agent_runs_from_if031_to_if036(register):
    sent = register.play(ask(), answer(), until="06-08")
    assert pick(sent, "type", "at", "to", "code") == [
        ("IF-032", "2026-06-01T09:00:00+01:00", "QUAL", None),
        ("IF-033", "2026-06-01T09:00:00+01:00", "MSVA", None),
        ("IF-035", "2026-06-01T14:00:00+01:00", "QUAL,MSVA", None),
        ("D0170", "2026-06-01T23:00:00+01:00", "MOPA", "24"),
        ("IF-036", "2026-06-08T00:00:00+01:00", "QUAL,MSVA,EELC,EES,ECS", None),
    ]


@pytest.mark.parametrize("service", ["MS", "DS"])
def test_5_3_1_4_either_appointment_completes_the_migration(register, service):
    register.play(ask(), ask(service="DS"), answer(service=service), until="06-07")
    assert register.state() == "forward"
    assert pick(register.play(until="06-08"), "type", "service") == [("IF-036", service)]
    assert register.state() == "mhhs"


def test_5_3_1_4_the_other_appointment_can_follow(register):
    register.play(ask(), ask(service="DS"), answer(), until="06-08")
    sent = register.play(answer("06-09T10:00", "DS"), until="06-09")
    assert pick(sent, "type", "code") == [("IF-035", None), ("IF-036", None), ("D0170", "24")]


def test_5_3_1_4_a_failed_appointment_is_made_again_by_the_ordinary_process(register):
    register.play(ask(), ask(service="DS"), answer(), answer(service="DS", accepted=False), until="06-08")
    assert register.story().waiting_for == ["the supplier to ask for the DS appointment with an IF-031"]
    again = ask("06-09T09:00", "DS", "06-10", scenario="CSP")
    sent = register.play(again, answer("06-09T10:00", "DS"), until="06-10")
    assert pick(sent, "type") == ["IF-032", "IF-033", "IF-035", "IF-036"]


@pytest.mark.parametrize(
    ("effective", "code"),
    [
        ("05-31", "FG-LEAD-TIME"),
        ("06-01", "FG-LEAD-TIME"),
        ("06-02", None),
        ("06-29", None),
        ("06-30", "FG-LEAD-TIME"),
    ],
)
def test_6_1_1_4_the_lead_time_is_1_to_28_days(register, effective, code):
    assert pick(register.play(ask(effective=effective)), "code", type="IF-032") == [code]
    assert register.state() == ("legacy" if code else "forward")


def test_6_1_1_4_the_lead_time_counts_uk_days(register):
    assert pick(register.play(ask("06-01T23:30:00Z", effective="06-02")), "code") == ["FG-LEAD-TIME"]


@pytest.mark.parametrize(
    ("accepted", "batch"),
    [
        ("06-01T22:59:59", "2026-06-01T23:00:00+01:00"),
        ("06-01T23:00:00", "2026-06-02T23:00:00+01:00"),
        ("06-01T22:30:00Z", "2026-06-02T23:00:00+01:00"),
        ("06-06T10:00:00", "2026-06-08T23:00:00+01:00"),
        ("08-28T23:10:00", "2026-09-01T23:00:00+01:00"),
        ("10-24T10:00:00", "2026-10-26T23:00:00+00:00"),
        ("12-25T10:00:00", "2026-12-29T23:00:00+00:00"),
    ],
)
def test_6_1_1_6_the_d0170_waits_for_the_working_day_batch(register, accepted, batch):
    assert pick(register.play(ask(), answer(accepted), until="12-31"), "at", type="D0170") == [batch]


def test_6_1_1_6_each_accepted_appointment_has_its_own_d0170_and_no_if037(register):
    sent = register.play(*both(), until="06-08")
    assert pick(sent, "to", "provider", type="D0170") == [("MOPA", "MSVA"), ("DCOA", "DSVA")]
    assert "IF-037" not in pick(sent, "type")


def test_6_6_1_an_unmetered_sites_administrator_gets_no_d0170(tmp_path):
    sent = Rehearsal(tmp_path, point(segment="unmetered")).play(*both(), until="06-08")
    assert pick(sent, "to", "code", type="D0170") == [("DC", "24")]


def test_7_6_1_nor_on_a_change_of_supplier(tmp_path):
    register = Rehearsal(tmp_path, point(segment="unmetered"))
    sent = register.play(switch(), *both(supplier="GAIN", scenario="MCS"), until="06-08")
    assert pick(sent, "to", "code", type="D0170") == [("DC", "25")]


def test_5_3_1_6_an_unanswered_request_never_lapses(register):
    register.play(ask(), until="12-01")
    assert register.state() == "forward"
    assert pick(register.play(answer("12-02T10:00")), "at", type="IF-036") == ["2026-12-02T10:00:00+00:00"]


def test_5_3_1_9b_the_mpan_is_legacy_again_once_both_providers_refuse(register):
    register.play(ask(), ask(service="DS"), answer(accepted=False))
    assert register.state() == "forward"
    sent = register.play(answer(service="DS", accepted=False), until="06-30")
    assert pick(sent, "type", "response") == [("IF-035", "R")]
    assert register.state() == "legacy"


def test_6_1_1_12_a_later_request_lapses_the_earlier_one_for_that_service(register):
    register.play(*both())
    sent = register.play(ask("06-01T15:00", effective="06-10", provider="MSVB"))
    assert pick(sent, "type", "to", "response") == [
        ("IF-035", "QUAL,MSVA", "L"),
        ("IF-032", "QUAL", "A"),
        ("IF-033", "MSVB", None),
    ]
    sent = register.play(answer("06-02T10:00"), until="06-10")
    assert pick(sent, "provider", type="D0170") == ["DSVA", "MSVB"]
    assert [(each["provider"], each["at"][:10]) for each in sent if each["type"] == "IF-036"] == [
        ("DSVA", "2026-06-08"),
        ("MSVB", "2026-06-10"),
    ]


def test_6_1_1_12_a_rejected_request_lapses_nothing(register):
    register.play(ask(), answer(), ask("06-02T09:00", effective="12-01"), until="06-08")
    assert register.state() == "mhhs"


def test_6_1_1_12_an_answer_to_the_lapsed_request_does_not_accept_the_new_one(register):
    register.play(ask(), ask(provider="MSVB"), answer(provider="MSVA"), until="06-08", set_aside=1)
    assert register.state() == "forward"


def test_6_1_1_13_termination_cancels_the_migration_and_bars_another(register):
    register.play(*both())
    sent = register.play(event("TERMINATED", "06-01T16:00"), ask("06-02T09:00"), until="06-30")
    assert pick(sent, "type", "code") == [("IF-035", "FG-TERMINATED")] * 2 + [("IF-032", "FG-STATUS")]
    assert register.state() == "legacy"


def test_13_2_3_a_switch_cancels_a_change_of_agent_the_day_before_with_lp006(register):
    register.play(*both(), switch("06-02T09:00", effective="06-20"), until="06-06")
    assert register.state() == "forward"
    sent = register.play(until="06-30")
    assert pick(sent, "type", "code", "at") == [("IF-035", "LP006", "2026-06-07T00:00:00+01:00")] * 2
    assert register.state() == "legacy"


def test_13_2_3_a_switch_on_the_day_before_cancels_at_once(register):
    sent = register.play(ask(), answer(), switch("06-07T10:00"), until="06-08")
    assert pick(sent, "at", code="LP006") == ["2026-06-07T10:00:00+01:00"]
    assert register.state() == "legacy"


def test_5_3_1_9a_a_switch_secured_sooner_cancels_sooner(register):
    sent = register.play(
        *both(), switch("06-02T09:00", effective="06-04"), event("CSS-SECURED", "06-03T18:00")
    )
    assert pick(sent, "at", code="LP006") == ["2026-06-03T18:00:00+01:00"] * 2


def test_7_1_1_the_gaining_supplier_can_take_over_from_an_overtaken_migration(register):
    register.play(*both(), switch("06-02T09:00", effective="06-05"))
    gain = ask("06-02T10:00", effective="06-05", supplier="GAIN", scenario="MCS")
    sent = register.play(gain, answer("06-02T11:00"), until="06-30")
    assert pick(sent, "code", response="L") == ["LP006"] * 2
    assert pick(sent, "supplier", type="IF-036") == ["GAIN"]


def test_7_1_1_a_change_of_supplier_migrates_with_code_25(register):
    events = [switch(), *both(supplier="GAIN", scenario="MCS"), event("CSS-SECURED", "06-07T18:00")]
    sent = register.play(*events, until="06-08")
    assert pick(sent, "to", "code", type="D0170") == [("MOPA", "25"), ("DCOA", "25")]
    assert pick([register.story().status], "arrangements", "supplier") == [("mhhs", "GAIN")]


def test_7_1_1_the_request_may_follow_secured_active(register):
    late = ask("06-07T19:00", supplier="GAIN", scenario="MCS")
    register.play(switch(), event("CSS-SECURED", "06-07T18:00"), late, answer("06-07T20:00"), until="06-08")
    assert register.state() == "mhhs"
    assert "old supplier QUAL" in pick(register.story().transfers, "from")


def test_5_3_1_9_a_switch_that_is_never_cancelled_is_taken_as_secured(register):
    register.play(switch(), *both(supplier="GAIN", scenario="MCS"), until="06-08")
    assert pick([register.story().status], "arrangements", "supplier") == [("mhhs", "GAIN")]
    assert register.play(event("CSS-SECURED", "06-09T09:00")) == []


def test_5_3_1_9c_a_cancelled_switch_cancels_its_migration(register):
    register.play(switch(), *both(supplier="GAIN", scenario="MCS"))
    sent = register.play(event("CSS-CANCELLED", "06-01T17:00"), until="06-30")
    assert pick(sent, "type", "code") == [("IF-035", "FG-SWITCH-CANCELLED")] * 2
    assert pick([register.story().status], "arrangements", "supplier") == [("legacy", "QUAL")]
