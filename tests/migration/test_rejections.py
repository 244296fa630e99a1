import pytest

from tests.support.register import ONE, TWO, Rehearsal, ask, event, pick, point, switch


def in_state(folder, state):
    register = Rehearsal(folder, point(arrangements="legacy" if state in ("legacy", "forward") else "mhhs"))
    register.play(*{"forward": [ask()], "reverse": [switch(supplier="OLDS")]}.get(state, []))
    assert register.state() == state
    return register


LEGACY_BARRED, DIP_BARRED = ("forward", "mhhs"), ("legacy", "forward", "reverse")


@pytest.mark.parametrize("state", ["legacy", "forward", "mhhs", "reverse"])
@pytest.mark.parametrize(
    ("section", "flow", "reply", "code", "barred"),
    [
        ("13.1.7", "D0205", "D0203", "62", LEGACY_BARRED),
        ("13.1.8", "D0304", "D0304", "Q", LEGACY_BARRED),
        ("13.1.9", "D0312", "D0312", "AD", LEGACY_BARRED),
        ("13.1.10", "D0386", "D0386", "Y", LEGACY_BARRED),
        ("13.2.5", "IF-005", "IF-006", "REG9003", DIP_BARRED),
        ("13.2.7", "IF-019", "IF-020", "REG9010", DIP_BARRED),
        ("13.2.9", "IF-025", "IF-026", "REG9002", DIP_BARRED),
        ("13.2.11", "IF-038", "IF-039", "REG9001", DIP_BARRED),
    ],
)
def test_13_flows_are_let_through_or_rejected_by_state(tmp_path, state, section, flow, reply, code, barred):
    register = in_state(tmp_path, state)
    sent = register.play(event(flow, "06-02T09:00", supplier="OLDS" if state == "reverse" else "QUAL"))
    assert pick(sent, "type", "code", "section", response="R") == [(reply, code, section)] * (state in barred)
    assert register.state() == state


@pytest.mark.parametrize(
    ("section", "state", "fields", "code"),
    [
        ("13.2.1(4h)", "legacy", {"scenario": "COS"}, "REG9009"),
        ("13.2.1(4h)", "forward", {"scenario": "CSP"}, "REG9009"),
        ("13.2.1(4h)", "reverse", {"scenario": "CSP"}, "REG9009"),
        ("13.2.1(4c)", "reverse", {}, "REG9004"),
        ("13.2.1(4e)", "legacy", {"scenario": "MCS"}, "FG-SCENARIO"),
        ("5.3.1(4)", "mhhs", {}, "FG-ALREADY-MHHS"),
        ("6.1.1(1)", "legacy", {"supplier": "GAIN"}, "FG-NOT-SUPPLIER"),
    ],
)
def test_13_2_2_an_if031_is_rejected_in_an_if032(tmp_path, section, state, fields, code):
    register = in_state(tmp_path, state)
    sent = register.play(ask("06-02T09:00", **fields))
    assert pick(sent, "type", "response", "code", "section") == [("IF-032", "R", code, section)]
    assert register.state() == state


def test_13_2_1_4g_and_9_2_a_secondary_cannot_be_asked_for(tmp_path):
    register = Rehearsal(tmp_path, point(), point(TWO, primary_mpan=ONE))
    assert pick(register.play(ask(mpan=TWO)), "type", "code") == [("IF-032", "REG1039")]


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({}, "REG9004"),
        ({"scenario": "MCS"}, "REG9004"),
        ({"supplier": "GAIN"}, "REG9004"),
        ({"supplier": "GAIN", "scenario": "MCS"}, None),
        ({"supplier": "GAIN", "scenario": "MCS", "effective": "06-05"}, "FG-SWITCH-DATE"),
    ],
)
def test_13_2_1_4c_a_pending_switch_admits_only_the_gaining_suppliers_mcs(tmp_path, fields, code):
    assert pick(Rehearsal(tmp_path).play(switch(), ask(**fields)), "code", type="IF-032") == [code]


@pytest.mark.parametrize(
    ("status", "code"),
    [("operational", None), ("created", None), ("dormant", "FG-STATUS"), ("terminated", "FG-STATUS")],
)
def test_13_2_1_4f_only_an_operational_or_created_mpan_goes_forward(tmp_path, status, code):
    assert pick(Rehearsal(tmp_path, point(status=status)).play(ask()), "code", type="IF-032") == [code]


def test_13_3_an_unqualified_supplier_cannot_migrate(tmp_path):
    register = Rehearsal(tmp_path, point(supplier="LATE"))
    early, on_time = (ask(f"06-{day}T09:00", effective="06-20", supplier="LATE") for day in ("09", "10"))
    assert pick(register.play(early, on_time), "code", type="IF-032") == ["FG-UNQUALIFIED", None]
