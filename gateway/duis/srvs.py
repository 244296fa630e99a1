"""The Service Reference Variants of DUIS 5.4. Any other is ordinary traffic, counted as `other`."""

import difflib
import re
from typing import Final

OTHER: Final = "other"
WELL_FORMED: Final = re.compile(r"[0-9]{1,4}(?:\.[0-9]{1,4}){1,4}")

_CODES: Final = """
1.1.1 1.1.2 1.2.1 1.2.2 1.5 1.6 1.7 2.1 2.2 2.3 2.5 3.1 3.2 3.3 3.4 3.5 4.1.1 4.1.2 4.1.3 4.1.4 4.2 4.3
4.4.2 4.4.3 4.4.4 4.4.5 4.6.1 4.6.2 4.8.1 4.8.2 4.8.3 4.10 4.11.1 4.11.2 4.12.1 4.12.2 4.13 4.14 4.15
4.16 4.17 4.18 5.1 5.2 5.3 6.2.1 6.2.2 6.2.3 6.2.4 6.2.5 6.2.7 6.2.8 6.2.9 6.2.10 6.4.1 6.4.2 6.5 6.6
6.7 6.8 6.11 6.12 6.13 6.14.1 6.14.2 6.14.3 6.15.1 6.15.2 6.17 6.18.1 6.18.2 6.20.1 6.20.2 6.21 6.22
6.23 6.24.1 6.24.2 6.25 6.26 6.27 6.28 6.29 6.30 6.31 6.32 7.1 7.2 7.3 7.4 7.5 7.6 7.7 7.8 7.9 7.10 7.11
7.12 7.13 7.14 7.15 7.16 8.1.1 8.2 8.3 8.4 8.5 8.6 8.7.1 8.7.2 8.8.1 8.8.2 8.9 8.11 8.12.1 8.12.2 8.13
8.14.1 8.14.2 8.14.3 8.14.4 9.1 11.1 11.2 11.3 11.4 12.1 12.2 14.1
"""
KNOWN: Final = frozenset(_CODES.split())


def why_unknown(srv: str) -> str:
    """Nothing for an SRV that DUIS has. For any other, says so and offers what may have been meant."""
    if srv in KNOWN:
        return ""
    # A spreadsheet takes 2.2 and 4.10 for numbers, and adds or drops zeros.
    same = [code for code in _CODES.split() if _digits(code) == _digits(srv) or srv.startswith(code + ".")]
    if variants := [code for code in _CODES.split() if code.startswith(srv + ".")]:
        also = f", or did you mean {' or '.join(same)}?" if same else ""
        return f"{srv} is a service reference and not an SRV; its variants are {', '.join(variants)}{also}"
    near = same or difflib.get_close_matches(srv, KNOWN, n=1)
    return f"DUIS has no SRV {srv}" + (f"; did you mean {' or '.join(near)}?" if near else "")


def _digits(srv: str) -> list[str]:
    return [part.strip("0") for part in srv.split(".")]
