"""The portfolio: who the users are, their IDs, and the meters that earn them their share."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from allocator.errors import InputError
from allocator.files import AnyPath, did_you_mean
from allocator.tables import Row, printable, read_table
from allocator.tables.header import folded
from allocator.tables.numbers import parse_number
from allocator.tables.row import quoted

ROLES = {
    "IS": ("Import Supplier", "Electricity Import Supplier", "Electricity Supplier - Import", "EIS"),
    "ES": ("Export Supplier", "Electricity Export Supplier", "Electricity Supplier - Export", "EES"),
    "GS": ("Gas Supplier", "Gas Import Supplier", "GIS"),
    "ED": (
        "Electricity Distributor",
        "Electricity Network Operator",
        "Distribution Network Operator",
        "DNO",
        "ENO",
    ),
    "GT": ("Gas Transporter", "Gas Network Operator", "GNO"),
    "RSA": ("Registered Supplier Agent", "Supplier Nominated Agent", "SNA"),
    "OU": ("Other User",),
}
"""Each role's code, and the other names that the industry's documents give it."""

_PAYING_ROLES = ("IS", "ES", "GS", "ED")
_ROLE_CODES = {
    folded(spelling): code
    for code, names in ROLES.items()
    for name in (code, *names)
    for spelling in (name, f"{name} ({code})", f"{code} ({name})")
}
_ALIASES = {
    "user": ("service user", "user name", "SEC party", "SEC party details"),
    "party_id": ("SEC party ID",),
    "role": ("user role", "SEC role"),
    "eui64": ("eui64s", "EUI-64 ID", "EUI-64 IDs"),
    "meters": ("meter count", "installed meters", "smart meters", "number of meters"),
    "prepay_share": ("prepay", "prepayment", "prepayment share", "percentage pre-pay customers"),
    "monthly_growth": ("growth", "growth rate"),
    "dcc_charges": ("charges paid",),
    "email": ("contacts",),
}
# A cell may hold several IDs, and the bytes of one may be set apart by spaces.
_EUI64 = re.compile(r"(?:0x)?([0-9A-F]{2}([-: ]?)[0-9A-F]{2}(?:\2[0-9A-F]{2}){6})(?![^\s,;|/])", re.I)
_BETWEEN_IDS = re.compile(r"[\s,;|/]*")
_DASHES = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u2212", "------")
# Nothing that would need quoting in a mail's header, or that Alertmanager would read as a template.
_ADDRESS = re.compile(
    r"[\w'+&=-]{1,64}(?:\.[\w'+&=-]{1,64}){0,9}@[\w-]{1,63}(?:\.[\w-]{1,63}){0,9}", re.ASCII
)
_NAMED_ADDRESS = re.compile(r'(?:"[^"]{0,200}"|[^"<>;,@]){0,200}<([^<>]*)>')
_MAX_ADDRESSES = 20
_MAX_NAME_LENGTH = 200
_MAX_METERS = 1_000_000_000


@dataclass(frozen=True)
class Party:
    """One row of the portfolio: a SEC Party ID in one role. Rows with the same `user` share an allocation."""

    user: str
    party_id: str
    role: str
    eui64s: tuple[str, ...]
    """In upper case with hyphens, as in 90-B3-D5-1F-30-01-00-00."""
    meters: int
    prepay_share: Fraction = Fraction(0)
    monthly_growth: Fraction = Fraction(0)
    dcc_charges: Fraction | None = None
    """What it pays the DCC. Rows that give this share their weight in proportion to it."""


def _rows(path: AnyPath) -> Iterable[Row]:
    optional = ("party_id", "prepay_share", "monthly_growth", "dcc_charges", "email")
    return read_table(path, ("user", "role", "eui64", "meters"), optional, _ALIASES)


def read_portfolio(path: AnyPath) -> list[Party]:
    parties: list[Party] = []
    row_of_id: dict[str, int] = {}
    spellings: dict[str, tuple[str, int]] = {}
    lacking_charges = None
    for row in _rows(path):
        party = _party(row)
        if party.role in _PAYING_ROLES and party.dcc_charges is None:
            lacking_charges = lacking_charges or row
        for eui64 in party.eui64s:
            if eui64 in row_of_id:
                raise row.error("eui64", f"{eui64} is repeated: it is also in row {row_of_id[eui64]}")
            row_of_id[eui64] = row.number
        # A slip of the shift key would otherwise split one user's allocation in two.
        name, number = spellings.setdefault(" ".join(party.user.casefold().split()), (party.user, row.number))
        if name != party.user:
            cause = (
                f"{quoted(party.user)} differs only in case or spacing from {quoted(name)} in row {number}"
            )
            raise row.error("user", f"{cause}; spell one user one way")
        parties.append(party)
    if not parties:
        raise InputError("has no users: there are no rows under its header", file=path)
    if charges := [party.dcc_charges for party in parties if party.dcc_charges is not None]:
        if lacking_charges:
            cause = f"is empty; give charges for every {', '.join(_PAYING_ROLES)} row, or for none"
            raise lacking_charges.error("dcc_charges", cause)
        if not any(charges):
            cause = "is 0 in every row; to allocate by meters, leave it empty"
            raise InputError(cause, file=path, column="dcc_charges")
    return parties


def read_contacts(path: AnyPath) -> dict[str, list[str]]:
    """Each user's mail addresses. They are read apart, so that a mistake in one cannot stop a gateway."""
    contacts: dict[str, list[str]] = {}
    for row in _rows(path):
        known, text = contacts.setdefault(row.text("user"), []), row.text("email", "")
        for written in re.findall(r"[^\s,;]+", _NAMED_ADDRESS.sub(r" \1 ", text[:10_000])):
            try:
                address = mail_address(written)
            except ValueError as error:
                raise row.error("email", f"{quoted(written)} {error}") from None
            if address.lower() not in map(str.lower, known):
                known.append(address)
        if len(known) > _MAX_ADDRESSES or len(text) > 10_000:
            raise row.error("email", f"a user may have at most {_MAX_ADDRESSES} addresses")
    return contacts


def mail_address(text: str) -> str:
    if not _ADDRESS.fullmatch(address := text.removeprefix("mailto:")):
        raise ValueError("is not a mail address such as operations@supplier.example")
    return address


def _party(row: Row) -> Party:
    return Party(
        user=_name(row, "user", row.text("user")),
        party_id=_name(row, "party_id", row.text("party_id", "")),
        role=_role(row),
        eui64s=_eui64s(row),
        meters=row.integer("meters", minimum=0, maximum=_MAX_METERS),
        prepay_share=row.fraction("prepay_share", Fraction(0), minimum=0, maximum=1),
        monthly_growth=_growth(row),
        dcc_charges=_charges(row),
    )


def _charges(row: Row) -> Fraction | None:
    if "£" in (text := row.written("dcc_charges")):
        try:
            charges: Fraction | None = parse_number(text.replace("£", ""), lambda: ".")
        except ValueError as error:
            raise row.error("dcc_charges", f"{quoted(text)} {error}") from None
    else:
        charges = row.fraction("dcc_charges", None)
    if charges and (charges < 0 or "%" in text):
        raise row.error("dcc_charges", f"{quoted(text)} is not an amount of money, of 0 or more")
    if _role(row) in _PAYING_ROLES:
        return charges
    if charges:
        raise row.error("dcc_charges", f"the role {_role(row)} pays no charges, so leave this empty")
    return None


def _name(row: Row, column: str, name: str) -> str:
    if printable(name) != name:
        raise row.error(column, f"{quoted(name)} holds a line break or another control character")
    if len(name) > _MAX_NAME_LENGTH:
        raise row.error(column, f"{quoted(name)} is longer than {_MAX_NAME_LENGTH} characters")
    return name


def _role(row: Row) -> str:
    text = row.text("role")
    if code := _ROLE_CODES.get(folded(text)):
        return code
    hint = did_you_mean(text[:60], [name for names in ROLES.values() for name in names if " " in name])
    raise row.error("role", f"{quoted(text)} is not one of the roles {', '.join(ROLES)}{hint}")


def _eui64s(row: Row) -> tuple[str, ...]:
    text = row.text("eui64").translate(_DASHES)
    rest = _EUI64.sub(" ", text)
    found = [match[1].replace(match[2], "") for match in _EUI64.finditer(text)]
    if not found or not _BETWEEN_IDS.fullmatch(rest):
        cause = f"{quoted(rest.strip())} is not an EUI-64: eight bytes in hex, as in 90-B3-D5-1F-30-01-00-00"
        raise row.error("eui64", cause)
    return tuple(bytes.fromhex(digits).hex("-").upper() for digits in found)


def _growth(row: Row) -> Fraction:
    growth = row.fraction("monthly_growth", Fraction(0), minimum=-1, maximum=1000)
    # A new entrant can more than double in a month, but a bare 2 is far more likely to mean 2%.
    if growth > 1 and "%" not in (text := row.text("monthly_growth")):
        cause = f"{quoted(text)} could be {text}% or {float(growth * 100):g}%; write it as one of those"
        raise row.error("monthly_growth", cause)
    return growth
