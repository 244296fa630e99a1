"""Finds the parts of an HTTP/1.1 message of the usual shape, in one pass. `_scanner.c` is this file's twin.

The usual shape is a POST or a final answer that keeps its connection, declares its length once, and has plain
headers. It is matched strictly from the first byte. Nothing is refused here: whatever does not match gives
None, and goes to the parser. What is done with each header is the caller's rule, given as a table.
"""

import re
from collections.abc import Mapping
from typing import Final

# What the table may say of a header. A header that it does not name is kept.
DROP: Final = 1  # leave it out of the kept lines
NOTE: Final = 2  # list it, under the table's spelling of its name
DECLINE: Final = 4  # the message is not usual

_Noted = list[tuple[bytes, bytes]]

_FIELDS: Final = rb"\r\n((?:[A-Za-z0-9_-]++: [!-~][ -~]*+(?<! )\r\n){1,80}+)\r\n"
_REQUEST: Final = re.compile(rb"POST (/[A-Za-z0-9/._~%?=&-]*+) HTTP/1\.1" + _FIELDS)
_ANSWER: Final = re.compile(rb"(HTTP/1\.1 [2-5][0-9][0-9] (?:[A-Za-z][A-Za-z ]*+)?)" + _FIELDS)
_FIELD: Final = re.compile(rb"(([^:]+): ([^\r]+)\r\n)")
_LENGTH: Final = re.compile(rb"[1-9][0-9]{0,4}")
_HOST: Final = re.compile(rb"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\])(?::[0-9]+)?")


class Scanner:
    """`table` has names in lower case. One such as `x-*` stands for all that begin so.

    Both methods end with the same four things: the kept lines, each with its line end and with Content-Length
    last; the noted headers; the body so far; and how many bytes of it are still to come.
    """

    def __init__(self, table: Mapping[bytes, int]) -> None:
        self._whole = {name: what for name, what in table.items() if not name.endswith(b"*")}
        self._starts = [(name, what) for name, what in table.items() if name.endswith(b"*")]

    def request(self, data: bytes) -> tuple[bytes, bytes, _Noted, bytes, int] | None:
        """First, the target."""
        found = _REQUEST.match(data)
        rest = self._rest(found[2], data[found.end() :], is_request=True) if found else None
        return (found[1], *rest) if found and rest else None

    def answer(self, data: bytes) -> tuple[int, bytes, bytes, _Noted, bytes, int] | None:
        """First, the status, and the status line without its line end."""
        found = _ANSWER.match(data)
        rest = self._rest(found[2], data[found.end() :], is_request=False) if found else None
        return (int(data[9:12]), found[1], *rest) if found and rest else None

    def _rest(self, fields: bytes, body: bytes, is_request: bool) -> tuple[bytes, _Noted, bytes, int] | None:
        kept, noted, length, hosts = [], [], b"", 0
        for line, spelt, value in _FIELD.findall(fields):
            name = spelt.lower()
            if name == b"content-length":
                if length or not _LENGTH.fullmatch(value):
                    return None
                length = value
                continue
            if name == b"connection" and value.lower() != b"keep-alive":
                return None
            if name == b"host" and is_request:
                hosts += 1
                if not _HOST.fullmatch(value):
                    return None
            if (what := self._whole.get(name)) is None:
                what = 0
                for start, what_of_start in self._starts:
                    if name.startswith(start[:-1]):
                        name, what = start, what_of_start
                        break
            if what & DECLINE:
                return None
            if what & NOTE:
                noted.append((name, value))
            if not what & DROP:
                kept.append(line)
        if not length or hosts != is_request or len(body) > int(length):
            return None
        return b"".join(kept) + b"Content-Length: %b\r\n" % length, noted, body, int(length) - len(body)
