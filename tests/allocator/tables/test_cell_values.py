from datetime import UTC, date, datetime
from fractions import Fraction

import pytest

from allocator.errors import InputError
from allocator.tables import read_table


@pytest.fixture
def cell(tmp_path, monkeypatch):
    """A row whose column `v` holds the text, in a file whose next row holds `beside`."""
    monkeypatch.delenv("FAIRGATE_DATE_ORDER", raising=False)

    def cell(text, separator=",", beside=""):
        (tmp_path / "t").write_text(f'k{separator}v\nx{separator}"{text}"\ny{separator}"{beside}"\n', "utf-8")
        return next(read_table(tmp_path / "t", ["k", "v"]))

    return cell


@pytest.mark.parametrize(
    ("text", "separator", "beside", "value"),
    [
        ("1,234", ",", "", "1234"),
        ("1.234", ",", "", "1.234"),
        ("1,234", ";", "0,5", "1.234"),
        ("1.234", ";", "0.5", "1.234"),
        ("0,125", ",", "", "0.125"),
        ("1,234.5", ";", "", "1234.5"),
        ("1.234,5", ",", "", "1234.5"),
        ("1'234'567", ",", "", "1234567"),
        ("12,345%", ";", "", "0.12345"),
        ("(2.5%)", ",", "", "-0.025"),
        ("\u22123", ",", "", "-3"),
    ],
)
def test_numbers_are_exact(cell, text, separator, beside, value):
    assert cell(text, separator, beside).fraction("v") == Fraction(value)


@pytest.mark.parametrize(
    ("accessor", "text", "separator", "message"),
    [
        ("fraction", "1,234", ";", "could be 1234 or 1.2340"),
        ("integer", "5.000", ",", "could be 5000 or 5"),
        ("integer", "1.23457E+12", ",", "lost digits"),
        ("integer", "12,34", ",", "not a whole number"),
        ("integer", "5%", ",", "not a whole number"),
        ("integer", "9" * 100, ",", "too long"),
        ("fraction", "1e999999999", ",", "not a number"),
        ("fraction", "NaN", ",", "not a number"),
        ("fraction", "-", ",", "not a number"),
        ("flag", "maybe", ",", "neither true nor false"),
        ("date", "01/02/2026", ",", "could be 2026-02-01 or 2026-01-02"),
        ("date", "31/02/2026", ",", "not a real date"),
        ("date", "46024", ",", "day number"),
        ("date", "soon", ",", "not a date"),
        ("timestamp", "2026-10-25 01:30", ",", "when the clocks change"),
        ("timestamp", "2026-03-29 01:30", ",", "when the clocks change"),
    ],
)
def test_a_doubtful_value_gets_a_message_and_not_a_guess(cell, accessor, text, separator, message):
    with pytest.raises(InputError, match=f"row 2, column v: .*{message}"):
        getattr(cell(text, separator), accessor)("v")


def test_bounds_are_inclusive_and_a_bare_percentage_is_pointed_out(cell):
    assert cell("100%").fraction("v", minimum=1, maximum=1) == 1
    with pytest.raises(InputError, match="'-1' is negative"):
        cell("-1").integer("v", minimum=0)
    with pytest.raises(InputError, match="for a percentage, write 16%"):
        cell("16").fraction("v", maximum=1)


def test_a_default_stands_in_for_an_empty_cell_or_an_absent_column(cell):
    row = cell(" ")
    assert (row.integer("v", 3), row.date("v", None), row.flag("absent", True)) == (3, None, True)
    assert row.has("v") and not row.has("absent")


def test_flags(cell):
    assert all(cell(text).flag("v") for text in ("T", "TRUE", "yes", "1"))
    assert not any(cell(text).flag("v") for text in ("f", "False", "N", "0"))


@pytest.mark.parametrize(
    "text",
    [
        "2026-06-25",
        "20260625",
        "2026/6/25",
        "25/06/2026",
        "25.6.26",
        "6/25/2026 12:00:00 AM",
        "25-Jun-26",
        "Thursday, 25th June 2026",
        "June 25, 2026",
        "2026-06-24T23:00:00Z",
    ],
)
def test_date_spellings(cell, text):
    assert cell(text).date("v") == date(2026, 6, 25)


def test_the_order_of_day_and_month_comes_from_the_file_or_the_environment(cell, monkeypatch):
    assert cell("01/02/2026", beside="13/02/2026").date("v") == date(2026, 2, 1)
    assert cell("01/02/2026", beside="01/13/2026").date("v") == date(2026, 1, 2)
    monkeypatch.setenv("FAIRGATE_DATE_ORDER", "dmy")
    assert cell("01/02/2026").date("v") == date(2026, 2, 1)


@pytest.mark.parametrize(
    "text",
    [
        "2026-06-25T12:30:00Z",
        "2026-06-25 13:30",
        "25/06/2026 1:30 pm",
        "25 Jun 2026 13:30:00 BST",
        "25/Jun/2026:07:30:00 -0500",
        "20260625133000",
        "1782390600",
        "1782390600000",
    ],
)
def test_times_are_uk_time_unless_they_say_otherwise(cell, text):
    assert cell(text).timestamp("v") == datetime(2026, 6, 25, 12, 30, tzinfo=UTC).timestamp()
