"""The values that tables and events share. Each failure is a ValueError that says what is wrong."""

import re
from collections.abc import Collection
from functools import lru_cache
from operator import mul

from allocator.files import did_you_mean

_WEIGHTS = (3, 5, 7, 13, 17, 19, 23, 29, 31, 37, 41, 43)
_OFFSET = ord("0") * sum(_WEIGHTS)
_PUNCTUATION = re.compile(r"[\s,'-]|\.0+$")
_SCIENTIFIC = re.compile(r"\d[.,]?\d*e\+?\d+", re.IGNORECASE)

DETAIL_ALIASES = {
    "mop": ("moa", "meter operator", "ma", "meter administrator"),
    "dc": ("data collector",),
    "da": ("data aggregator",),
    "measurement_class": ("mc",),
    "profile_class": ("pc",),
    "ssc": ("standard settlement configuration",),
    "mtc": ("timeswitch", "meter timeswitch", "meter timeswitch code", "meter timeswitch class"),
}
_SETTLEMENTS = {"HH": "HH", "HALFHOURLY": "HH", "NHH": "NHH", "NONHALFHOURLY": "NHH"}
# A spreadsheet drops these codes' leading zeros.
_WIDTHS = {"ssc": 4, "mtc": 3}


def check_digit(first_twelve: str) -> int:
    return int(sum(map(mul, first_twelve.encode(), _WEIGHTS)) - _OFFSET) % 11 % 10


def parse_mpan(text: str) -> int:
    """The 13-digit core, from itself or from all 21 digits, with or without spaces."""
    core = text
    if len(core) != 13 or not core.isdigit():
        if _SCIENTIFIC.fullmatch(text):
            raise ValueError(
                "has lost digits to scientific notation; format the column as text and save again"
            )
        core = _PUNCTUATION.sub("", text).lstrip("Ss")
        core = core[8:] if len(core) == 21 else core
    if len(core) != 13 or not (core.isascii() and core.isdigit()) or core[0] == "0":
        raise ValueError("is not an MPAN: 13 digits, of which the first two are 10 or more")
    if (expected := check_digit(core[:12])) != int(core[12]):
        raise ValueError(f"has the wrong check digit: those twelve digits would end in {expected}")
    return int(core)


@lru_cache(maxsize=4096)
def parse_name(text: str) -> str:
    """A participant's MPID or a code, in capitals."""
    name = text.strip().upper()
    if not 0 < len(name) <= 40 or "," in name or not name.isprintable():
        raise ValueError("is not a name: up to 40 printable characters, with no comma")
    return name


def parse_choice(text: str, choices: Collection[str]) -> str:
    if text.lower() not in choices:
        hint = did_you_mean(text[:40], list(choices))
        raise ValueError(f"is not one of {', '.join(choices)}{hint}")
    return text.lower()


@lru_cache(maxsize=4096)
def parse_detail(name: str, text: str) -> str:
    """One of the legacy agents or settlement details."""
    if name == "settlement":
        settlement = _SETTLEMENTS.get("".join(filter(str.isalpha, text.upper())))
        if settlement is None:
            raise ValueError("is neither HH nor NHH")
        return settlement
    return parse_name(text.removesuffix(".0")).zfill(_WIDTHS.get(name, 0))


def dip_key(dip_id: str) -> str:
    """A DIP ID as it is matched, since a spreadsheet may have taken it for a number."""
    return dip_id.strip().upper().removesuffix(".0").lstrip("0")
