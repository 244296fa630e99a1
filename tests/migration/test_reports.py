from datetime import date

import pytest

from allocator.errors import InputError
from migration.reports import report_name
from tests.support.register import (
    ONE,
    PARTICIPANTS,
    THREE,
    TWO,
    Rehearsal,
    answer,
    ask,
    both,
    event,
    mpan,
    pick,
    point,
    switch,
)

BY = ("mpan", "supplier", "segment", "data_service")


def test_14_initiated_forward_migrations_records_each_migration_if031(tmp_path):
    register = Rehearsal(tmp_path, point(), point(TWO, segment="smart"))
    register.play(ask(mpan=TWO, effective="06-01"), ask(mpan=TWO, scenario="COS"), *both())
    assert pick(register.report("initiated-forward"), *BY, "service", "code") == [
        (TWO, "QUAL", "smart", None, "MS", "FG-LEAD-TIME"),
        (ONE, "QUAL", "traditional", "DSVA", "MS", None),
        (ONE, "QUAL", "traditional", "DSVA", "DS", None),
    ]


def test_14_completed_forward_migrations_records_each_migration_if036(tmp_path):
    register = Rehearsal(tmp_path)
    ordinary = [ask("06-09T09:00", effective="06-10", scenario="CSP", provider="MSVB"), answer("06-09T10:00")]
    register.play(*both(), *ordinary, until="06-10")
    assert pick(register.report("completed-forward"), *BY, "provider") == [
        (ONE, "QUAL", "traditional", "DSVA", provider) for provider in ("MSVA", "DSVA")
    ]


def test_14_incomplete_forward_migrations_are_those_past_their_date_with_no_if036(tmp_path):
    register = Rehearsal(tmp_path, point(), point(TWO), point(THREE))
    register.play(ask(mpan=TWO), ask(mpan=THREE), *both(), answer(mpan=THREE, accepted=False), until="06-07")
    assert register.report("incomplete-forward") == []
    register.play(until="06-08")
    assert pick(register.report("incomplete-forward"), "mpan", "outcome") == [
        (TWO, "unanswered"),
        (THREE, "refused"),
    ]


def test_14_completed_and_incomplete_reverse_migrations(tmp_path):
    register = Rehearsal(
        tmp_path, point(arrangements="mhhs", ds="DSVA"), point(TWO, arrangements="mhhs", mop="MOPA")
    )
    register.play(
        switch(supplier="OLDS"), switch(supplier="OLDS", mpan=TWO), event("CSS-SECURED", "06-07T18:00")
    )
    assert pick(register.report("completed-reverse"), *BY) == [(ONE, "OLDS", "traditional", "DSVA")]
    register.play(event("D0205", "06-08T09:00", supplier="OLDS", mop="MOPB", dc="DCOB", da="MHHS"))
    assert pick(register.report("incomplete-reverse"), "mpan", "defaults") == [
        (ONE, "da measurement_class mtc")
    ]
    register.play(event("D0205", "06-09T09:00", supplier="OLDS", da="DAGB", measurement_class="F", mtc=801))
    assert register.report("incomplete-reverse") == []


@pytest.mark.parametrize(
    ("closing", "opening", "result"),
    [
        (1200, "01200.0", "match"),
        (0, 0, "match"),
        (1200, 1201, "mismatch"),
        ({"day": 1, "night": 2}, {"night": 2, "day": 1}, "match"),
        ([1, 2], [2, 1], "mismatch"),
    ],
)
def test_14_nhh_reading_compares_the_closing_and_opening_readings(tmp_path, closing, opening, result):
    register = Rehearsal(tmp_path)
    register.play(*both(), event("D0086", "06-09T09:00", reading=closing, role="closing"))
    assert pick(register.report("nhh-reading"), "result") == ["missing"]
    register.play(event("D0010", "06-09T10:00", reading=opening, opens=True))
    assert pick(register.report("nhh-reading"), "result") == [result]


def test_11_1_5_a_later_reading_corrects_an_earlier_one(tmp_path):
    register = Rehearsal(tmp_path, point(segment="smart"))
    readings = [("D0010", 5, "closing"), ("IF-041", 7, "opening"), ("D0010", 7, "closing")]
    register.play(*both(), *(event(flow, "06-09T09:00", reading=n, role=role) for flow, n, role in readings))
    assert pick(register.report("nhh-reading"), "closing", "result") == [("7", "match")]
    assert pick(register.story().transfers, "state", flow="IF-041") == ["done"]


@pytest.mark.parametrize(
    ("at", "flagged"),
    [
        ("06-01T04:59:59", True),
        ("06-01T05:00:00", False),
        ("06-01T12:00:00", False),
        ("06-01T12:00:01", True),
        ("06-01T04:30:00Z", False),
        ("06-01T11:30:00Z", True),
        ("12-01T04:30:00Z", True),
        ("12-01T11:30:00Z", False),
    ],
)
def test_6_7_an_if031_outside_its_window_in_uk_time_is_flagged_and_accepted(tmp_path, at, flagged):
    register = Rehearsal(tmp_path)
    register.play(ask(at, effective=f"{at[:2]}-08"))
    assert pick(register.report("windows"), "type", "window") == [("IF-031", "05:00-12:00")] * flagged
    assert register.state() == "forward"


def test_6_7_answers_retries_and_the_real_services_messages_are_flagged_for_a_change_of_agent_only(tmp_path):
    register = Rehearsal(tmp_path, point(), point(TWO))
    register.play(
        switch(mpan=TWO),
        ask(effective="06-01"),
        ask("06-01T13:00"),
        ask("06-01T13:00", mpan=TWO, supplier="GAIN", scenario="MCS"),
        event("IF-033", "06-01T17:30"),
        answer("06-01T23:30"),
        answer("06-01T23:30", mpan=TWO),
    )
    assert pick(register.report("windows"), "mpan", "type", "retry") == [
        (ONE, "IF-031", True),
        (ONE, "IF-033", False),
        (ONE, "IF-034", False),
    ]


@pytest.mark.parametrize("ldso", ["10", "EELC", "xmpl"])
def test_5_3_1_9c_migrations_over_an_envelope_are_flagged_and_accepted(tmp_path, ldso):
    named = PARTICIPANTS.replace("effective_to", "effective_to,region") + "XMPL,R,,,,,10\n"
    london = mpan(1, region=12)
    points = point(), point(TWO, primary_mpan=ONE), point(THREE), point(london)
    register = Rehearsal(tmp_path, *points, participants=named)
    envelopes = {(date(2026, 6, day), ldso, "QUAL"): 1 for day in (1, 2)}
    register.play(ask(), ask(mpan=london), *both(), ask("06-01T23:30:00Z", mpan=THREE), envelopes=envelopes)
    assert pick(register.report("envelopes"), "date", "ldso", "started", "envelope", "result") == [
        ("2026-06-01", "XMPL", 2, 1, "over"),
        ("2026-06-01", "LOND", 1, None, "no envelope"),
        ("2026-06-02", "XMPL", 1, 1, "within"),
    ]
    assert register.state(TWO) == "forward"


def test_a_report_goes_by_its_name_or_its_title_in_the_design():
    assert report_name("Incomplete Reverse Migrations") == "incomplete-reverse"
    with pytest.raises(InputError, match="did you mean 'overdue'"):
        report_name("overdew")
