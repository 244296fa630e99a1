import zipfile
from datetime import date
from fractions import Fraction

import openpyxl
import pytest

from allocator.errors import InputError
from allocator.tables import read_rows, read_table

TABLE = [["user", "meters"], ["A", 1]]


def save(path, hidden=(), formats=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for place, shown_as in (formats or {}).items():
            sheet[place].number_format = shown_as
    book.save(path)
    return path


def rewrite(path, old, new):
    """Makes the first sheet's XML what other programs write."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = members["xl/worksheets/sheet1.xml"].replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
    assert old in sheet
    members["xl/worksheets/sheet1.xml"] = sheet.replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def read(path, **options):
    rows = read_table(path, ["user", "meters"], **options)
    return [(row.number, row.text("user"), row.integer("meters", None)) for row in rows]


def test_the_table_is_found_under_a_title_on_a_later_sheet_whatever_the_file_is_called(tmp_path):
    data = [["Portfolio"], [], [None, "User", "Meters"], [None, "A", 5000.0], [], [None, 7, "1,200", "note"]]
    path = save(tmp_path / "b.csv", hidden=["Old"], Cover=[["User", "guide"]], Old=TABLE, Data=data)
    assert read(path) == [(4, "A", 5000), (6, "7", 1200)]


def test_cells_keep_their_values(tmp_path):
    values = [0.1 + 0.2, 0.16, 1.234, 1200023305967, 42, True, date(2026, 2, 1)]
    path = save(tmp_path / "b.xlsx", formats={"B1": "0%", "E1": "0000"}, Empty=[], Data=[values])
    [row] = read_rows(path, "abcdefg")
    assert row.cells == ["0.3", "16%", "1.234", "1200023305967", "0042", "TRUE", "2026-02-01"]
    assert row.fraction("c") == Fraction("1.234")


def test_rows_can_be_read_after_the_last_has_been_fetched(tmp_path):
    first, _ = read_rows(save(tmp_path / "b.xlsx", Data=[["01/02/2026"], ["13/02/2026"]]), ["day"])
    assert first.date("day") == date(2026, 2, 1)


def test_of_two_sheets_that_fit_the_user_must_choose(tmp_path):
    path = save(tmp_path / "b.xlsx", Nov=TABLE, Dec=[TABLE[0], ["B", 2]])
    with pytest.raises(InputError, match=r"sheets 'Nov', 'Dec' all hold such a table.*b.xlsx#Nov"):
        read(path)
    assert read(f"{path}#Dec") == [(2, "B", 2)]
    with pytest.raises(InputError, match="no sheet named 'dec'; did you mean 'Dec'"):
        read(f"{path}#dec")


def test_an_error_names_the_sheet(tmp_path):
    with pytest.raises(InputError, match="sheet 'Data', row 3, column meters"):
        read(save(tmp_path / "b.xlsx", Cover=[], Data=[*TABLE, ["B", "#REF!"]]))


def test_a_formula_needs_its_saved_result(tmp_path):
    path = save(tmp_path / "b.xlsx", formats={"B3": "0"}, Data=[*TABLE, ["B", None], ["C", "=1+1"]])
    with pytest.raises(InputError, match="row 4, column meters: holds a formula with no saved result"):
        read(path)
    rewrite(path, b"<v/>", b"<v>2</v>")
    assert read(path) == [(2, "A", 1), (3, "B", None), (4, "C", 2)]
    rewrite(path, b'<c r="B4"><f>1+1</f><v>2</v>', b'<c r="B4" t="str"><f>""</f><v/>')
    assert read(path)[-1] == (4, "C", None)


def test_a_wrong_recorded_size_loses_no_rows(tmp_path):
    path = save(tmp_path / "b.xlsx", Data=TABLE)
    rewrite(path, b'ref="A1:B2"', b'ref="A1:A1"')
    assert read(path) == [(2, "A", 1)]


def test_a_workbook_that_is_damaged_or_unpacks_past_the_limit_is_refused(tmp_path):
    path = save(tmp_path / "b.xlsx", Data=TABLE)
    rewrite(path, b"</sheetData>", b" " * 11 * 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 10 MiB"):
        read(path, max_bytes=2**20)
    with pytest.raises(InputError, match="damaged workbook"):
        read(path)


def test_with_no_header_to_go_by_a_second_sheet_is_said_to_be_ignored(tmp_path, caplog):
    save(tmp_path / "b.xlsx", Empty=[], First=[["a"]], Blank=[], Second=[["b"]])
    assert [row.cells for row in read_rows(tmp_path / "b.xlsx")] == [["a"]]
    (warning,) = caplog.messages
    assert "'Second': is ignored" in warning
