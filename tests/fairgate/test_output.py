import json
from datetime import date
from decimal import Decimal

from fairgate.output import Format, note, print_rows

COLUMNS = ["user", "change"]


def test_a_table_shows_text_as_it_is_and_cuts_nothing(capsys):
    long = "x" * 300
    print_rows(COLUMNS, [["[red]:smile:[/]", 1200], ["\x1b[2J\n", None], {"user": long, "change": -5}])
    lines = capsys.readouterr().out.splitlines()
    assert [line.split() for line in lines[2:]] == [
        ["[red]:smile:[/]", "1,200"],
        [r"\x1b[2J\n"],
        [long, "-5"],
    ]
    assert len(lines[0]) == len(lines[2]) == len(lines[4])


def test_wide_characters_line_up(capsys):
    print_rows(COLUMNS, [["能源", 1]])
    assert capsys.readouterr().out.splitlines() == ["user  change", "----  ------", "能源       1"]


def test_csv_disarms_formulas_but_not_numbers(capsys):
    print_rows(COLUMNS, [["=1+1", -5], ["@x", "-1.5%"], ["-2+3", Decimal("5.60")], ["a,b", None]], Format.CSV)
    assert capsys.readouterr().out == "user,change\n'=1+1,-5\n'@x,-1.5%\n'-2+3,5.60\n\"a,b\",\n"


def test_csv_is_written_as_its_rows_are_made(capsys):
    def rows():
        yield ["A", 1]
        yield [capsys.readouterr().out.splitlines()[-1], 2]

    print_rows(COLUMNS, rows(), Format.CSV)
    assert capsys.readouterr().out == '"A,1",2\n'


def test_json_keeps_values_whole(capsys):
    print_rows(COLUMNS, [["=é\x1b", Decimal("1.5")], [date(2026, 1, 2), None]], Format.JSON)
    assert json.loads(capsys.readouterr().out) == [
        {"user": "=é\x1b", "change": 1.5},
        {"user": "2026-01-02", "change": None},
    ]
    print_rows(COLUMNS, [], Format.JSON)
    assert json.loads(capsys.readouterr().out) == []


def test_notes_go_to_standard_error(capsys):
    note("\x1b[2J")
    assert capsys.readouterr() == ("", "\\x1b[2J\n")
