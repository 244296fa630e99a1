import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.register import ONE, TWO, Rehearsal, both, event, flow, pick, point, switch

AGENTS = {"mop": "MOPA", "dc": "DCOA"}


@pytest.fixture
def register(tmp_path):
    """Two MPANs, of which the first migrated on 8 June. The flows are read after the month is over."""
    register = Rehearsal(tmp_path, point(**AGENTS), point(TWO, **AGENTS))
    register.play(*both(), until="06-30")
    return register


def play(register, *texts, **options):
    folder = register.folder / "flows"
    (folder / "sub").mkdir(parents=True, exist_ok=True)
    for number, text in enumerate(texts):
        (folder / "sub" / f"{number}.any").write_text(text, newline="")
    return register.play_files(folder, **options)


def d0010(value="100.0", kind="U", on="0608", flag="T", **header):
    return flow(
        "D0010", f"026|{ONE}|V|", f"028|M1|{kind}|", f"030|01|2026{on}000000|{value}|||{flag}|N|", **header
    )


def readings(register):
    return pick(register.report("nhh-reading"), "closing", "opening", "result")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_d0010_closes_or_opens_by_who_sends_it_to_whom(register, ending):
    play(register, d0010().replace("\n", ending))
    assert readings(register) == [("01=100", None, "missing")]
    assert pick(register.report("overdue"), "what") == ["meter details"]
    play(register, d0010(), d0010(sender="X|QUAL", to="N|DSVA"))
    assert (register.summary.applied, register.summary.repeated) == (1, 1)
    assert readings(register) == [("01=100", "01=100", "match")]


def test_a_d0086_closes_a_change_of_supplier_with_all_of_its_registers(tmp_path):
    register = Rehearsal(tmp_path, point(**AGENTS))
    register.play(switch(), *both(supplier="GAIN", scenario="MCS"), until="06-08")
    registers = [f"0{n}|20260608000000|{n}0.5|||T|N|" for n in (1, 2)]
    closing = flow("D0086", f"196|{ONE}|V|", "197|M1|V|", *(f"198|{each}" for each in registers))
    groups = f"026|{ONE}|V|", "028|M1|C|", *(f"030|{each}" for each in registers)
    play(register, closing + flow("D0010", *groups, sender="X|GAIN"))
    assert readings(register) == [("01=10.5 02=20.5", "01=10.5 02=20.5", "match")]


@pytest.mark.parametrize(
    "text",
    [
        d0010(kind="R"),
        d0010(kind="F", on="0501"),
        d0010(kind="I"),
        d0010(flag="F"),
        d0010(to="X|ELSE", sender="M|MOPA"),
    ],
    ids=["routine", "long before", "a new meter's", "suspect", "between others"],
)
def test_a_reading_that_is_not_the_migrations_is_only_noted(register, text):
    play(register, text)
    assert readings(register) == [(None, None, "missing")]
    assert "neither opens nor closes" in register.story().steps[-1]["rule"]


def test_the_latest_reading_counts_whichever_is_read_first_and_may_be_withdrawn(register):
    play(register, d0010("200", at="0612100000"))
    play(register, d0010("100"))
    assert readings(register)[0][0] == "01=200"
    play(register, d0010("200", kind="W", at="0613100000"))
    assert readings(register)[0][0] == "01=100"
    assert pick(register.report("overdue"), "what") == ["meter details"]
    play(register, d0010("100", kind="W", at="0614100000"))
    assert readings(register)[0][0] is None
    assert pick(register.report("overdue"), "what") == ["meter details", "closing reading"]


TO_THE_COLLECTOR, TO_THE_SERVICE = {"sender": "X|QUAL", "to": "D|DCOA"}, {"sender": "X|QUAL", "to": "N|DSVA"}


def read_twice_then_routinely(closing, opening, routine, kinds="UU"):
    return (
        d0010(closing, kinds[0], **TO_THE_COLLECTOR),
        d0010(opening, kinds[1], **TO_THE_SERVICE),
        d0010(routine, "C", on="0611", at="0612100000", **TO_THE_SERVICE),
    )


@pytest.mark.parametrize("kinds", ["UU", "FI"])
@pytest.mark.parametrize(("opening", "routine", "result"), [(1000, 1030, "match"), (9999, 1000, "mismatch")])
def test_a_routine_reading_does_not_replace_the_migrations(register, kinds, opening, routine, result):
    play(register, *read_twice_then_routinely(1000, opening, routine, kinds))
    assert readings(register) == [("01=1000", f"01={opening}", result)]
    assert pick(register.report("nhh-reading"), "guessed") == [None]


def test_a_routine_reading_stands_in_as_a_guess_once_the_migrations_is_withdrawn(register):
    play(register, d0010(1000, "W", at="0613100000", **TO_THE_SERVICE))  # read first, but sent last
    play(register, *read_twice_then_routinely(1000, 1000, 1000))
    assert pick(register.report("nhh-reading"), "opening", "guessed") == [("01=1000", "opening")]


def test_a_reading_that_is_withdrawn_and_sent_again_was_received_the_second_time(register):
    play(register, d0010(), d0010(kind="W", at="0610100000"), d0010(at="0617100000"))
    assert pick(register.report("transfers"), "state", "days_late", to="DC DCOA") == [("late", 2)]


def test_a_register_of_format_1_gets_back_the_readings_that_it_had_replaced(tmp_path):
    """The file is the dump of one that was given `read_twice_then_routinely(1000, 9999, 1000)`, meter
    details, and a second closing reading that was then withdrawn. It had only an opening reading, of 1000.
    """
    register = Rehearsal(tmp_path)
    register.db.unlink()
    with closing(sqlite3.connect(register.db)) as db:
        db.executescript(Path(__file__).with_name("register-format-1.sql").read_text())
    assert readings(register) == [("01=1000", "01=9999", "mismatch")]
    assert pick(register.report("transfers"), "state") == ["late", "waiting", "done", "waiting", "done"]
    play(register, d0010(9999, "W", at="0615100000", **TO_THE_SERVICE))
    assert readings(register) == [("01=1000", "01=1000", "match")]


def test_6_1_2_meter_details_need_both_flows_from_the_right_sender(register):
    parties = {"sender": "M|MOPA", "to": "S|MSVA", "at": "0605100000"}
    details = flow("D0150", f"288|{ONE}|20260608||E|", "290|2000056535971|||", **parties)
    mapping = f"280|{ONE}|20260608|"
    play(register, details, flow("D0149", mapping, **parties | {"sender": "M|ELSE"}))
    assert pick(register.report("overdue"), "missing", what="meter details") == ["D0149"]
    play(register, flow("D0149", mapping, **parties))
    assert pick(register.report("transfers"), "state", what="meter details") == ["done", "waiting"]


def test_a_company_with_two_roles_is_told_apart_by_its_role_code(tmp_path):
    register = Rehearsal(tmp_path, point(mop="MOPA", dc="DSVA"))
    register.play(*both(), until="06-08")
    play(
        register,
        d0010("1", sender="X|QUAL", to="D|DSVA"),
        d0010("2", sender="X|QUAL", to="N|DSVA", at="0610100000"),
    )
    assert readings(register) == [("01=1", "01=2", "mismatch")]


@pytest.mark.parametrize(
    ("name", "group"),
    [("D0019", "ZIN|1|NH09|{}|"), ("D0036", "101|{}|AI|"), ("D0268", "01A|{}|")]
    + [(name, "XYZ|7|{}|") for name in ("D0205", "D0275", "D0304", "D0312", "D0367", "D0386", "D0388")],
)
def test_every_tracked_flow_gives_its_type_time_and_mpans(register, name, group):
    play(
        register, flow(name, group.format(ONE), group.format(TWO), at="0701100000", sender="X|QUAL", flows=2)
    )
    for each in (ONE, TWO):
        assert ("2026-07-01T10:00:00+01:00", name) in pick(
            register.story(each).steps, "at", "type", step="received"
        )


def test_a_rejected_flow_is_answered_to_its_sender(register):
    sent = play(register, flow("D0312", f"XYZ|{ONE}|", sender="M|MOPB", to="P|EELC", at="0701100000"))
    assert pick(sent, "type", "to", "code") == [("D0312", "MOPB", "AD")]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("|3||1|", "|4||1|", "counts '4' groups, but there are 3"),
        ("|3||1|", "|3||2|", "counts '2' flows"),
        ("ZPT|0000000001", "ZPT|0000000002", "is for file"),
        ("ZPT", "030", "cut short"),
        ("D0010002", "D10", "flow and version"),
        ("20260609100000||", "20261309100000||", "YYYYMMDDhhmmss"),
        ("026|", "027|", "no MPAN is found"),
        ("028|", "029|", "no meter above it"),
        ("100.0", "lots", "is not a meter reading"),
        (ONE, ONE[:-1] + "9", "wrong check digit"),
    ],
)
def test_a_damaged_flow_is_set_aside_with_its_cause(register, old, new, cause):
    play(register, d0010().replace(old, new), set_aside=1)
    assert cause in register.report("set-aside")[0]["cause"]
    assert readings(register) == [(None, None, "missing")]


def test_what_else_a_folder_holds_is_passed_over_by_name(register, caplog):
    play(register, "Dear all,\nthe flows are attached.\n", flow("D0155", f"315|{ONE}|"), "", d0010())
    assert register.summary.applied == 1
    assert all(
        words in caplog.text for words in ("0.any: is passed over", "not track D0155", "2.any: holds no")
    )


def test_a_transfer_read_late_belongs_to_the_migration_of_its_own_time(tmp_path):
    register = Rehearsal(tmp_path, point(**AGENTS))
    register.play(*both(), switch("07-01T09:00", "OLDS", "07-05"), event("CSS-SECURED", "07-04T18:00"))
    play(register, d0010())
    assert pick(register.report("nhh-reading"), "route", "closing") == [("coa", "01=100"), ("reverse", None)]


def test_a_linked_folder_is_not_passed_over_in_silence(register, caplog):
    (register.folder / "flows").mkdir()
    (register.folder / "flows" / "june").symlink_to(register.folder)
    play(register, d0010())
    assert "june: is passed over, as it is a link" in caplog.text
