from fractions import Fraction

import pytest

from allocator.errors import InputError
from allocator.portfolio import Party, read_portfolio

HEADER = "user,party_id,role,eui64,meters,prepay_share,monthly_growth\n"
ONE, TWO = "90-B3-D5-1F-30-01-00-0A", "90-B3-D5-1F-30-01-00-0B"


@pytest.fixture
def read(tmp_path):
    def read(rows, header=HEADER):
        (tmp_path / "p.csv").write_text(header + rows, "utf-8")
        return read_portfolio(tmp_path / "p.csv")

    return read


@pytest.mark.parametrize(
    "ids",
    [
        f"{ONE} {TWO}",
        f"{ONE.lower()}, {TWO}",
        f"{ONE.replace('-', '')};{TWO.replace('-', ':')}",
        f"{ONE.replace('-', ' ')}\n{TWO.replace('-', ' ')}",
    ],
)
def test_ids_are_normalised(read, ids):
    assert read(f'A,A1,is,"{ids}","5,000",16%,-1.5%') == [
        Party("A", "A1", "IS", (ONE, TWO), 5000, Fraction("0.16"), Fraction("-0.015"))
    ]


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("Electricity Supplier \u2013 Import", "IS"),
        ("export supplier", "ES"),
        ("Gas Supplier (GS)", "GS"),
        ("DNO", "ED"),
        ("Gas Transporter", "GT"),
        ("Registered Supplier Agent", "RSA"),
        ("OTHER USER", "OU"),
    ],
)
def test_roles_are_read_by_name_and_only_four_columns_are_needed(read, name, code):
    assert read(f"A,{name},{ONE},1", "Service User,SEC Role,EUI-64,Meters\n") == [
        Party("A", "", code, (ONE,), 1)
    ]


@pytest.mark.parametrize(
    ("row", "column", "cause"),
    [
        (f"B,,IS,{ONE.lower()},1", "eui64", "is repeated: it is also in row 2"),
        (f"B,,IS,{TWO} {TWO},1", "eui64", "is repeated"),
        (f"B,,IS,{TWO[:-3]},1", "eui64", "is not an EUI-64"),
        (f"B,,IS,{TWO}-00,1", "eui64", "is not an EUI-64"),
        (f"B,,IS,F{TWO},1", "eui64", "is not an EUI-64"),
        (f"B,,IS,{TWO},-1", "meters", "is negative"),
        (f"B,,Gas Suplier,{TWO},1", "role", "did you mean 'Gas Supplier'"),
        (f"B,,IS,{TWO},1,16", "prepay_share", "write 16%"),
        (f"B,,IS,{TWO},1,0,2", "monthly_growth", "could be 2% or 200%"),
        (f"B,,IS,{TWO},1,0,-101%", "monthly_growth", "is less than -1"),
        (f"B\x1b[2J,,IS,{TWO},1", "user", "control character"),
        (f"a,,IS,{TWO},1", "user", "differs only in case or spacing from 'A' in row 2"),
    ],
)
def test_a_bad_row_is_an_error_with_its_place(read, row, column, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(f"A,,IS,{ONE},1\n{row}")
    assert (caught.value.row, caught.value.column) == (3, column)


def test_a_portfolio_needs_a_user(read):
    with pytest.raises(InputError, match="has no users"):
        read("")
