from fractions import Fraction

import pytest

from allocator.errors import InputError
from allocator.explanation import explain
from allocator.fairshare import Formula, allocate, weigh
from allocator.portfolio import read_contacts, read_portfolio
from gateway.config.shipped import SHIPPED


@pytest.fixture
def example_with(tmp_path):
    def example_with(heading, *cells):
        lines = (SHIPPED / "portfolio.csv").read_text().splitlines()
        added = [heading, *cells, *[""] * len(lines)]
        path = tmp_path / "p.csv"
        path.write_text(
            "".join(f'{line},"{cell}"\n' for line, cell in zip(lines, added, strict=False)), "utf-8"
        )
        return path

    return example_with


def test_paying_rows_share_by_charges_and_the_others_keep_what_they_had(example_with):
    parties = read_portfolio(
        example_with("Charges paid (£)", "£40,000", "30000.00", "£5,000.00", "25000", "0")
    )
    assert [party.dcc_charges for party in parties] == [40_000, 30_000, 5000, 25_000, None, None, None]
    weights = weigh(parties, Formula())
    assert weights["C"] / weights["A"] == Fraction(25, 70)
    assert allocate(weights, 270) == {"A": 177, "B": 12, "C": 63, "D": 15, "E": 1, "F": 1}
    (step,) = (step for step in explain(parties, Formula(), 300, 270) if step.name == "charges")
    assert [row["weighted_by_charges"] for row in step.rows] == [1897, 1423, 237, 1186, 290, 30, 1]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("4", "3", "", "2"), "row 4, column dcc_charges: is empty; give charges for every"),
        (("4", "3", "1", "2", "7"), "row 6, .*the role GT pays no charges"),
        (("-4", "3", "1", "2"), "row 2, .*not an amount of money"),
        (("£four", "3", "1", "2"), "row 2, .*is not a number"),
        (("0", "0", "0", "0"), "is 0 in every row"),
    ],
)
def test_charges_that_cannot_be_right_are_named(example_with, cells, cause):
    with pytest.raises(InputError, match=cause):
        read_portfolio(example_with("dcc_charges", *cells))


def test_contacts_are_read_as_a_mail_program_lists_them(example_with):
    listed = "Desk, Night <night@a.example>; Ops <ops@a.example>".replace("Desk, Night", '""Desk, Night""')
    contacts = read_contacts(
        example_with("Contacts", listed, "OPS@a.example gas@a.example", "mailto:o'b@b.example")
    )
    assert contacts["A"] == ["night@a.example", "ops@a.example", "gas@a.example"]
    assert (contacts["B"], contacts["C"]) == (["o'b@b.example"], [])


@pytest.mark.parametrize(
    "cell", ["the night desk", "a@b@c", "{{.Alerts}}@a.example", "a@b.example\nBcc: c@d"]
)
def test_a_bad_address_is_named_but_does_not_stop_a_gateway(example_with, cell):
    path = example_with("email", "ops@a.example", cell)
    assert len(read_portfolio(path)) == 7
    with pytest.raises(InputError, match=r"row 3, column email: .* is not a mail address"):
        read_contacts(path)
