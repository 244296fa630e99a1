import sqlite3
from contextlib import closing

import pytest

from allocator.errors import InputError
from migration.store import KIND, open_register
from migration.values import dip_key, parse_mpan
from tests.support.register import ONE, PARTICIPANTS, THREE, TWO, Rehearsal, ask, event, pick, point, switch


@pytest.mark.parametrize(
    "text",
    [
        "2000056535971",
        "20 0005 6535 971",
        "S 01 801 100 20 0005 6535 971",
        "0103931002000056535971",
        "01 0393 A12 2000056535971",
        "2.000056535971E+12",
    ],
)
def test_an_mpan_is_read_as_it_is_printed(text):
    assert parse_mpan(text) == 2000056535971


@pytest.mark.parametrize(
    ("points", "place", "cause"),
    [
        ([point("2000056535972")], (2, "mpan"), "would end in 1"),
        ([point("2.00006E+12")], (2, "mpan"), "scientific notation"),
        ([point("103931001000000000000")], (2, "mpan"), "keeps 15"),
        ([point(supplier="N/A")], (2, "supplier"), "needs a value"),
        ([point(), point(TWO, supplier="OLDS", primary_mpan=ONE)], (3, "supplier"), "have one supplier"),
        ([point("12345")], (2, "mpan"), "13 digits"),
        ([point(), point(TWO), point()], (4, "mpan"), "also in row 2"),
        ([point(segment="smrat")], (2, "segment"), "did you mean 'smart'"),
        ([point(arrangements="forward")], (2, "arrangements"), "legacy, mhhs"),
        ([point(supplier="")], (2, "supplier"), "is empty"),
        ([point(ms="MSVA")], (2, "ms"), "for MHHS MPANs"),
        ([point(primary_mpan=TWO)], (2, "primary_mpan"), "not in the register"),
        (
            [point(primary_mpan=TWO), point(TWO, primary_mpan=THREE), point(THREE)],
            (2, "primary_mpan"),
            "itself a",
        ),
        ([point(linked_mpan=TWO)], (2, "linked_mpan"), "not in the register"),
        ([point(linked_mpan=TWO), point(TWO)], (2, "linked_mpan"), "both import"),
        (
            [point(linked_mpan=TWO), point(TWO, direction="export"), point(THREE, linked_mpan=TWO)],
            (4, "linked_mpan"),
            "to both",
        ),
    ],
)
def test_a_bad_row_is_named_and_no_register_is_left(tmp_path, points, place, cause):
    with pytest.raises(InputError, match=cause) as raised:
        Rehearsal(tmp_path, *points)
    assert (raised.value.row, raised.value.column) == place
    assert list(tmp_path.glob("register.db*")) == []


def test_participants_dates_must_be_in_order(tmp_path):
    with pytest.raises(InputError, match="row 10, column effective_to"):
        Rehearsal(tmp_path, participants=PARTICIPANTS + "BACK,X,1,SUP,2026-02-01,2026-01-01\n")


def test_13_3_the_standing_datas_own_headings_are_read(tmp_path):
    table = (
        "Market Participant Id;Market Participant Role Code;DIP Participant;DIP Role Code;"
        "Effective From Date {MP2DPM};Effective To Date {MP2DPM}\nqual;x;307871100;SUPP;22/10/2025;\n"
    )
    assert pick(Rehearsal(tmp_path, participants=table).play(ask()), "response", type="IF-032") == ["A"]


def test_13_3_elexons_table_loads_with_its_title_and_its_central_systems(tmp_path):
    table = (
        "ISDEntityM16,Mapping,1,0\nMarket Participant ID,Market Participant Role Code,DIP Participant ID,"
        "DIP Role Code,Effective From Date {MP2DPM},Effective To Date {MP2DPM},Changed\n"
        "QUAL,X,1.000000001E+09,SUP,2025-10-22,,0\nCENT,,1000000009,MDS,2025-10-22,,0\n,,8,LSS,2025-10-22,,0\n"
    )
    register = Rehearsal(tmp_path, participants=table)
    assert pick(register.play(ask()), "response", type="IF-032") == ["A"]
    with open_register(register.db) as opened:
        assert opened.participants().suppliers == {"1000000001": ["QUAL"]}


@pytest.mark.parametrize("stored_already", [False, True])
def test_13_3_a_word_for_nothing_is_no_dip_id(tmp_path, stored_already):
    table = PARTICIPANTS + "SLOW,X,N/A,,2020-01-01,n/a\n"
    register = Rehearsal(tmp_path, point(arrangements="mhhs", primary_mpan="-"), participants=table)
    if stored_already:
        with closing(sqlite3.connect(register.db)) as db, db:
            db.execute("UPDATE participants SET dip_id = 'N/A' WHERE mpid = 'SLOW'")
    register.play(switch(supplier="SLOW"), event("CSS-SECURED", "06-07T18:00"))
    assert register.state() == "legacy"


def test_one_letter_codes_are_read(tmp_path):
    register = Rehearsal(tmp_path, point(segment="U", arrangements="m", status="D", direction="E"))
    assert pick([register.story().status], "segment", "arrangements", "status", "direction") == [
        ("unmetered", "mhhs", "dormant", "export")
    ]


def test_codes_that_a_spreadsheet_took_for_numbers_are_restored(tmp_path):
    register = Rehearsal(tmp_path, point(ssc="393.0", mtc="1"))
    assert pick(register.play(switch()), "ssc", "mtc", type="D0217") == [("0393", "001")]
    assert dip_key("307871100.0") == dip_key("0307871100")


def test_an_mpan_may_name_itself_as_its_primary(tmp_path):
    assert Rehearsal(tmp_path, point(primary_mpan=ONE)).story().status["primary_mpan"] is None


def test_loading_again_keeps_what_events_have_done(tmp_path):
    register = Rehearsal(tmp_path, point(), point(TWO))
    register.play(ask())
    assert register.load(point(), point(TWO, arrangements="mhhs"), point(THREE))[:2] == (2, 1)
    assert [register.state(each) for each in (ONE, TWO, THREE)] == ["forward", "mhhs", "legacy"]
    with pytest.raises(InputError, match="cannot be given another secondary"):
        register.load(point(TWO), point(THREE, primary_mpan=ONE))
    assert register.state(TWO) == "mhhs"


def test_a_register_from_a_newer_fairgate_is_refused(tmp_path):
    register = Rehearsal(tmp_path)
    with closing(sqlite3.connect(register.db)) as connection:
        connection.execute(f"PRAGMA user_version = {KIND.version + 1}")
    with pytest.raises(InputError, match="newer Fairgate"):
        register.state()


def test_a_settlement_that_is_taken_from_the_segment_is_said_to_be(tmp_path, caplog):
    Rehearsal(tmp_path, point(), point(TWO, segment="smart"), point(THREE, segment="advanced", ssc="393"))
    assert "does not show how 1 of its MPANs are settled" in caplog.text
