import gzip
import io
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from allocator.errors import InputError
from allocator.tables import printable, read_rows, read_table, write_csv


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        rows = read_table(
            tmp_path / "t.csv", ["user", "meters"], ["prepay_share"], {"user": ["party"]}, **options
        )
        return [
            (row.text("user"), row.integer("meters"), row.fraction("prepay_share", 0) * 100) for row in rows
        ]

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "content",
    [
        'user,meters,prepay_share\r\nZoë,"5,000",16%\r\nB,7,\r\n',
        "user;meters;prepay_share\nZoë;5.000;0,16\nB;7;0",
        "user;meters;prepay_share\rZoë;5,000;16%\rB;7;-\r",
        "user\tmeters\tprepay_share\nZoë\t5,000\t0.16\nB\t7\n",
        "sep=^\nuser^meters^prepay_share\nZoë^5\xa0000^16 %\nB^7^\n",
        "Users, by meters; 2026\n\nUser\n,,,\n"
        ", USER ,Meters (count),Prepay-Share\n,Zoë ,5000.0,.16\n,,,\n,B,7,\n",
        "prepay_share|notes|meters|Party\n0.16|a, b, c, d, e|5000|Zoë\n# a comment\n||7|B\n\x1a",
        "user,meters,prepay_share\nZoë,5000,16%,\nuser,meters,prepay_share\nB,7,,\n",
        'party,user,meters,prepay_share\nx,"=""Zoë""",5.000E+03,1.6E-01\ny,B,\'7,0\n',
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(read, content, encoding):
    assert read(content, encoding) == [("Zoë", 5000, 16), ("B", 7, 0)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('Title\n\nuser,meters\n"two\nlines",1\n\nB,x\n', "row 6, column meters: 'x' is not a whole number"),
        ("sep=;\nuser;meters\nA;\n", "row 2, column meters: is empty"),
        ("user,meters,prepay_shaer\nA,1,16%\n", "row 1: is 'prepay_shaer' meant to be prepay_share?"),
        ("user,meters,prepay\nA,1,16%\n", "is 'prepay' meant to be prepay_share?"),
        ("user,metres\nA,1\n", "there is no meters column; is 'metres' meant to be meters?"),
        ("user,meters (000s)\nA,1\n", "there is no meters column"),
        ("user,meters,Meters\nA,1,2\n", "'meters' and 'Meters' are both the meters column"),
        ("user,meters,prepay share %\nA,1,0.5\n", "may or may not be a percentage"),
        ("user,meters\nA,5,000\n", "row 2: has 3 cells but the header has 2"),
        ("user,meters,prepay_share\nA,5,000,\n", "row 2: has 4 cells but the header has 3"),
        ("user,meters,prepay_share\nA,1,\nB,7,250,\n", "row 3: has 4 cells"),
        ('user,meters\nA,1\n"B,2\nC,3\n', "row 3: a quotation mark"),
        ("user,meters\n#N/A,1\n", "column user: holds the spreadsheet error '#N/A'"),
        ("user,meters\nTotal,\n", "remove the row if it is a total"),
        pytest.param("user,meters\nA,1\n" + "B" * 200_000, "row 3: a cell is over 131,072", id="long cell"),
        ("A,1\nB,2\n", "has no header in its first 100 rows; it needs one with user, meters"),
        ("\n,,\n", "is empty; it needs the columns user, meters"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old .xls workbook"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
        pytest.param(gzip.compress(b"user,meters\n"), "unpack it first", id="gzip"),
    ],
)
def test_a_fault_is_reported_where_a_spreadsheet_shows_it(read, content, message):
    with pytest.raises(InputError) as caught:
        read(content)
    assert "t.csv" in str(caught.value)
    assert message in str(caught.value)


def test_a_file_past_the_limit_is_refused(read):
    with pytest.raises(InputError, match="larger than the limit of 1 MiB"):
        read("user,meters\n" + "A,1\n" * 300_000, max_bytes=2**20)


def test_memory_does_not_grow_with_the_file(tmp_path):
    (tmp_path / "t.csv").write_text("user,meters\n" + f"{'A' * 2000},1\n" * 10_000)
    tracemalloc.start()
    try:
        assert (
            sum(row.integer("meters") for row in read_table(tmp_path / "t.csv", ["user", "meters"])) == 10_000
        )
        assert tracemalloc.get_traced_memory()[1] < 6_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("separator", ",;\t")
def test_a_file_with_no_header_is_read_by_position(tmp_path, separator):
    (tmp_path / "t").write_text('DR| a |"1,500"\n\nDT||2\n'.replace("|", separator), "utf-16")
    rows = list(read_rows(tmp_path / "t", ["kind", "name", "count"]))
    assert [(row.number, row.cells) for row in rows] == [(1, ["DR", "a", "1,500"]), (3, ["DT", "", "2"])]
    assert [row.integer("count") for row in rows] == [1500, 2]


@given(name=st.text('=+-@,;"|\t\n\x1b aé1(', min_size=1).filter(lambda name: name == name.strip()))
def test_what_is_written_cannot_be_a_formula_and_reads_back(tmp_path, name):
    stream = io.StringIO()
    write_csv(stream, ["user", "meters"], [[name + "x", -5]])
    assert stream.getvalue().splitlines()[1].removeprefix('"')[0] not in "=+-@\t"
    (tmp_path / "t").write_text(stream.getvalue(), "utf-8")
    [row] = read_table(tmp_path / "t", ["user", "meters"])
    assert (row.text("user"), row.integer("meters")) == (printable(name + "x"), -5)


@given(content=st.binary(max_size=40) | st.text('usermt,;"\n\r\t 0.-%', max_size=60).map(str.encode))
def test_any_bytes_give_rows_or_a_message(read, content):
    try:
        rows = read(b"user,meters,prepay_share\n" + content)
    except InputError as error:
        assert error.file.endswith("t.csv")
    else:
        assert all(user and isinstance(meters, int) for user, meters, _ in rows)
