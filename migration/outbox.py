"""The messages that the service has sent, as JSON Lines."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import BinaryIO

from pydantic_core import to_json

from migration.progress import Progress, silent
from migration.rules.citations import RULES
from migration.rules.uktime import stamp
from migration.store import Register


@lru_cache(maxsize=16384)
def _addressing(to: str, code: str, rule: str) -> str:
    fields = {"to": to, **({"code": code} if code else {}), "section": RULES[rule].section}
    return to_json(fields).decode()[1:-1]


def lines(register: Register, after: int = 0, up_to: int = 2**62) -> Iterator[str]:
    """A peak day has three million, so each stored detail is spliced in without being parsed."""
    rows = register.db.execute(
        "SELECT seq, at, mpan, type, recipients, code, rule, detail FROM steps"
        " WHERE seq > ? AND seq <= ? AND kind = 'sent' ORDER BY seq",
        (after, up_to),
    )
    for seq, at, mpan, flow, to, code, rule, detail in rows:
        rest = "}" if detail == "{}" else "," + detail[1:]
        head = f'"seq":{seq},"type":"{flow}","mpan":"{mpan}","at":"{stamp(at)}"'
        yield f"{{{head},{_addressing(to, code, rule)}{rest}\n"


def write(stream: BinaryIO, text: Iterator[str], progress: Progress = silent) -> int:
    """Write the lines as UTF-8, and say how many."""
    count = 0
    while batch := list(islice(text, 1000)):
        stream.write("".join(batch).encode())
        count += len(batch)
        progress(f"{count:,} messages printed")
    stream.flush()
    return count


def print_new(register: Register, stream: BinaryIO, progress: Progress = silent) -> int:
    """Print what has not yet been printed in full. Stopped half way, it starts again from the same place."""
    query = "SELECT printed, (SELECT coalesce(max(seq), 0) FROM steps) FROM position"
    after, last = register.db.execute(query).fetchone()
    count = write(stream, lines(register, after, last), progress)
    register.db.execute("UPDATE position SET printed = max(printed, ?)", (last,))
    return count
