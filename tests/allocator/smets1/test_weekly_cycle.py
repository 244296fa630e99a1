import os
from datetime import date, datetime

import pytest

from allocator.errors import InputError
from allocator.smets1.capacity import read_capacity
from allocator.smets1.demand_sheet import read_demand_sheet
from allocator.smets1.inbox import read_inbox, shared_ids
from allocator.smets1.submission import InvalidFile, is_plain, read_submission
from allocator.smets1.week import commit_week, dc_files, left_over, write_files

WEEK = date(2026, 3, 2)
NOW = datetime.fromisoformat("2026-02-10 08:00")
EUI = "70-B3-D5-1F-30-00-A0-08"
NAME = f"DR_AAA123_{EUI}_CGI_20260302.csv"
ROW = f"DR,AAA123,{EUI},CGI,20260302,10,1,2,3,,0,6,7,20260202,09:00:00"
LIMITS = "minimum = 50\ntotal = 500\n[s1sp.one]\ncapacity = 300\nsmso = { BRG = 250, CGI = 250 }\n"


@pytest.fixture
def capacity(tmp_path):
    def read(settings="", limits=LIMITS):
        (tmp_path / "capacity.toml").write_text(f"{settings}\n{limits}")
        return read_capacity(tmp_path / "capacity.toml")

    return read


def send(folder, monday, created="20260202,09:00:00", party="AAA123", week="20260302"):
    folder.mkdir(exist_ok=True)
    text = f"DR,{party},{EUI},CGI,{week},10,{monday},,,,,,,{created}\n"
    (folder / f"DR_{party}_{EUI}_CGI_{week}.csv").write_text(text)


def mondays(inbox):
    return [submission.demand[0] for submission in inbox.submissions]


def outcomes(inbox):
    return [verdict.outcome for verdict in inbox.verdicts]


@pytest.mark.parametrize(
    ("at", "text", "column"),
    [
        (0, "DC", "File type"),
        (1, "AAA12", "SEC Party ID"),
        (1, "BBB123", "SEC Party ID"),
        (2, EUI.replace("-", ""), "EUI-64"),
        (2, EUI.replace("08", "09"), "EUI-64"),
        (3, "BRG", "SMSO"),
        (4, "20260303", "Week starting"),
        (4, "20260309", "Week starting"),
        *[(5, text, "Distributor") for text in ("", "9", "33", "36", "11")],
        *[(6, text, "Mon") for text in ("-1", "1.5", "123456789", "\u0663", "=1+1")],
        (13, "20260230", "Creation date"),
        (14, "24:00:00", "Creation time"),
        (14, "09:00", "Creation time"),
        (14, "09:00:00,more", None),
    ],
)
def test_a_bad_field_is_named_with_its_row(tmp_path, at, text, column):
    cells = ROW.split(",")
    cells[at] = text
    (tmp_path / NAME).write_text(f"{ROW.replace(',10,', ',11,')}\n{','.join(cells)}\n", "utf-8")
    with pytest.raises(InvalidFile) as caught:
        read_submission(tmp_path / NAME)
    assert [(fault.row, fault.column) for fault in caught.value.faults] == [(2, column)]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("demand.csv", "the name must be"),
        (NAME.replace(".csv", " (1).csv"), "YYYYMMDD"),
        (NAME.replace("0302", "0303"), "is a Tuesday"),
        (NAME.replace("CGI", "ZZZ"), "not a published code"),
    ],
)
def test_a_bad_name_rejects_the_file(tmp_path, name, cause):
    (tmp_path / name).write_text(ROW)
    with pytest.raises(InvalidFile, match=cause):
        read_submission(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "plain"),
    [
        (f"{ROW}\r\n".encode(), True),
        (ROW.encode("utf-16"), False),
        (ROW.replace(",", ";").encode(), False),
        (f"Type,Party,EUI-64,SMSO,Week,DNO,Mon,Tue,Wed,Thu,Fri,Sat,Sun,Date,Time\n\n{ROW}".encode(), False),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content, plain):
    (tmp_path / NAME).write_bytes(content)
    assert read_submission(tmp_path / NAME).demand == (1, 2, 3, 0, 0, 6, 7)
    assert is_plain(tmp_path / NAME) == plain


@pytest.mark.parametrize("folders", ["ab", "ba"])
def test_the_latest_creation_time_wins_wherever_the_file_is(tmp_path, capacity, folders):
    send(tmp_path / folders[0], 20, "20260202,09:00:01")
    send(tmp_path / folders[1], 10)
    inbox = read_inbox(tmp_path, WEEK, capacity())
    assert (mondays(inbox), sorted(outcomes(inbox))) == ([20], ["accepted", "superseded"])


def test_versions_that_differ_in_the_same_second_are_both_rejected(tmp_path, capacity):
    send(tmp_path / "a", 10)
    send(tmp_path / "b", 20)
    assert outcomes(read_inbox(tmp_path, WEEK, capacity())) == ["rejected", "rejected"]


@pytest.mark.parametrize(
    ("settings", "counted"),
    [
        ("", 3),
        ('deadline = "Tuesday 10:00"', 2),
        ('deadline = "Monday 15:00"', 1),
        ('deadline = "Monday 15:00"\nweeks_ahead = 3', 3),
        ("deadline = 2026-02-03T09:59:59", 1),
    ],
)
def test_the_last_file_by_the_deadline_counts(tmp_path, capacity, settings, counted):
    for number, created in enumerate(["20260202,15:00:00", "20260203,10:00:00", "20260203,10:00:01"], 1):
        send(tmp_path / str(number), number, created)
    assert mondays(read_inbox(tmp_path, WEEK, capacity(settings))) == [counted]


def test_a_missing_or_invalid_file_gets_nothing_or_last_weeks_demand(tmp_path, capacity):
    send(tmp_path, 1, party="GOOD01")
    send(tmp_path, "x", party="WRONG1")
    for demand, party in enumerate(["ABSENT", "GOOD01", "WRONG1"], 10):
        send(tmp_path, demand, party=party, week="20260223")
    send(tmp_path, 99, party="OLDER1", week="20260216")
    assert mondays(read_inbox(tmp_path, WEEK, capacity())) == [1]

    settings = capacity('fallback = "previous-week"')
    inbox = read_inbox(tmp_path, WEEK, settings)
    assert mondays(inbox) == [10, 1, 12]
    files = dc_files(commit_week(inbox.submissions, settings), WEEK, NOW)
    assert files[f"DC_ABSENT_{EUI}_CGI_20260302.csv"].startswith(f"DC,ABSENT,{EUI},CGI,20260302,,10,")


def test_the_list_of_parties_settles_whose_an_id_is(tmp_path, capacity):
    send(tmp_path, 1)
    send(tmp_path, 2, party="BBB123")
    assert "AAA123, BBB123" in shared_ids(read_inbox(tmp_path, WEEK, capacity()))[0]
    assert mondays(read_inbox(tmp_path, WEEK, capacity(f'parties = {{ BBB123 = ["{EUI}"] }}'))) == [2]


def test_the_wrong_week_is_told_which_weeks_there_are(tmp_path, capacity):
    send(tmp_path, 1, week="20260309")
    with pytest.raises(InputError, match="it has some for 2026-03-09"):
        read_inbox(tmp_path, WEEK, capacity())


@pytest.mark.parametrize(
    ("dormant", "left"),
    [("{ CGI = 100 }", [400, 200, 250, 150]), ("100", [400, 300, 250, 250]), ("900", [0, 300, 250, 250])],
)
def test_dormant_meters_go_first(capacity, dormant, left):
    total = capacity(f"dormant = {dormant}").limits(0)
    assert [each.capacity for each in (total, *total.inner, *total.inner[0].inner)] == left


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        (LIMITS.replace("500", "[1, 2]"), "total: has 2 values"),
        (LIMITS.replace("300", "-1"), "s1sp.one.capacity: should be a whole number"),
        (LIMITS + "[s1sp.two]\ncapacity = 1\nsmso = { CGI = 1 }", "CGI is in both"),
        (LIMITS + "[dormant]\nEDM = 1", "dormant.EDM is not one of"),
        ('deadline = "soon"\n' + LIMITS, "is not a deadline"),
    ],
)
def test_a_bad_capacity_file_names_the_key(capacity, limits, cause):
    with pytest.raises(InputError, match=cause):
        capacity(limits=limits)


def test_a_failure_while_writing_leaves_the_earlier_run_alone(tmp_path):
    first, second = "DC_A_20260302.csv", "DC_B_20260302.csv"
    write_files(tmp_path, {first: "old"})
    with pytest.raises(OSError, match="too long"):
        write_files(tmp_path, {first: "new", second: "new", "x" * 300: ""})
    assert (os.listdir(tmp_path), (tmp_path / first).read_text()) == ([first], "old")
    assert left_over(tmp_path, WEEK, {second: ""}) == [tmp_path / first]


def test_one_sheet_makes_a_file_for_each_smso(tmp_path):
    sheet = tmp_path / "demand.csv"
    sheet.write_text('Plan\nSMSO,DNO,Monday,Tue,Wed,Thu,Fri,Sat,Sun\ncgi,10,"1,200",,,,,,\nBRG,10,5,,,,,,\n')
    given = {"party": "aaa123", "eui64": EUI.replace("-", ":"), "week": "2 March 2026"}
    _, cgi = read_demand_sheet(sheet, given, NOW)
    assert cgi.csv() == f"DR,AAA123,{EUI},CGI,20260302,10,1200,0,0,0,0,0,0,20260210,08:00:00\r\n"
    with pytest.raises(InputError, match="row 4, column smso: 'BRG' is not what --smso says"):
        read_demand_sheet(sheet, given | {"smso": "CGI"}, NOW)
    with pytest.raises(InputError, match="pass --week"):
        read_demand_sheet(sheet, given | {"week": None}, NOW)


def test_a_linked_folder_is_not_passed_over_in_silence(tmp_path, capacity):
    send(tmp_path / "inbox", 5)
    send(tmp_path / "elsewhere", 9, created="20260202,10:00:00")
    (tmp_path / "inbox" / "late").symlink_to(tmp_path / "elsewhere")
    inbox = read_inbox(tmp_path / "inbox", WEEK, capacity())
    assert "late: is a link to a folder" in str(inbox.verdicts[-1])
