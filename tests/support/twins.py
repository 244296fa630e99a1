"""Gives the scanners in C and their twins in Python the same seeded, damaged messages.

python -m tests.support.twins FOLDER SEED CASES     where FOLDER has what `compile_twins` made
"""

import importlib.util
import random
import subprocess
import sys
import sysconfig
from collections import Counter
from pathlib import Path

import gateway

SOURCES = {name: Path(gateway.__file__).parent / name / "_scanner" for name in ("duis", "engines")}
TABLE = {b"host": 3, b"te": 1, b"expect": 4, b"traceparent": 2, b"x-f*": 3, b"x-fo*": 4, b"x-for": 0}
TABLE |= {b"connection": 1, b"n" * 66: 2}
FIELDS = (
    b"Content-Length: 4\r\nConnection: Keep-Alive\r\ntraceparent: 0 1\r\nTE: a\r\nX-Fab: 1\r\nX-For: 2\r\n"
)
XML = (
    b'<?xml version="1.0"?>\n<@Request a="1">\n <@Header>\r\n'
    b"\t<@RequestID>90-B3-D5-1F-30-01-00-00:00-db-12-34-56-78-90-a0:12345678901234567890</@RequestID>"
    b"<@CommandVariant>1</@CommandVariant> <@ServiceReference>4.1</@ServiceReference>"
    b"<@ServiceReferenceVariant>4.1234.1.1.1</@ServiceReferenceVariant>\n</@Header>"
)
WHOLE = {
    "request": [
        b"POST /a?b=%20 HTTP/1.1\r\nHost: " + host + b"\r\n" + FIELDS + more + b"\r\nbody"
        for host in (b"g_1.example:8079", b"[::1]")
        for more in (b"", b"N" * 66 + b": 1\r\n", b"a: b\r\n" * 73)
    ],
    "answer": [
        b"HTTP/1.1 %b\r\n%b\r\nbody" % (line, FIELDS) for line in (b"200 OK", b"599 ", b"404 Not Found")
    ],
    "scan": [
        *(XML.replace(b"@", prefix) for prefix in (b"", b"sr:", b"p" * 16 + b":", b"\0.")),
        b" " * 970 + XML.replace(b"@", b""),
        XML.replace(b"@", b"").replace(b"> <", b">" + b" " * 200 + b"<"),
    ],
    "code_text": [
        b" " * before + b"<a:ResponseCode>" + text + b"</a:ResponseCode>"
        for before, text in ((0, b"I0"), (0, b" " * 61 + b"E11"), (4078, b"I99"))
    ],
}
PIECES = [
    *(bytes([byte]) for byte in b" \t\r\n\0\x7f\xe9:,.+-_*/<>[]0159aFgZ@`{"),
    *(b"", b"\r\n", b"\r\n\r\n", b"Header>", b"a: b\r\n", b"Host: h\r\n", b"Expect: a\r\n", b"0000"),
    *FIELDS.splitlines(keepends=True),
]


def compile_twins(folder, *flags):
    for name, source in SOURCES.items():
        include = f"-I{sysconfig.get_path('include')}"
        command = ["cc", "-shared", "-fPIC", "-Wall", "-Werror", include, *flags, source.with_suffix(".c")]
        subprocess.run([*command, "-o", folder / f"{name}.so"], check=True)


def _load(package, path):
    spec = importlib.util.spec_from_file_location(f"{package}._scanner", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _readers(paths):
    duis, engines = (_load(f"twin_{name}", paths[name]) for name in SOURCES)
    assert (engines.DROP, engines.NOTE, engines.DECLINE) == (1, 2, 4)
    scanner = engines.Scanner(TABLE)
    return {
        "request": scanner.request,
        "answer": scanner.answer,
        "scan": duis.scan,
        "code_text": duis.code_text,
    }


def _damaged(rng, data):
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(data) + 1)
        if rng.random() < 0.2:
            at = data.find(b"\n", at) + 1
        piece = rng.randbytes(1) if rng.random() < 0.2 else rng.choice(PIECES)
        data = data[:at] + piece + data[at + rng.choice((0, 0, 1, 1, 2, 9)) :]
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data


def compare(folder, seed, cases):
    """Raises if they ever differ. Counts the damaged messages by reader, and by whether they were read."""
    in_c = _readers({name: folder / f"{name}.so" for name in SOURCES})
    in_python = _readers({name: source.with_suffix(".py") for name, source in SOURCES.items()})
    rng, counts = random.Random(seed), Counter()
    for name, wholes in WHOLE.items():
        cut_short = [whole[:end] for whole in wholes for end in range(len(whole) + 1)]
        for data in (*cut_short, *(_damaged(rng, rng.choice(wholes)) for _ in range(cases))):
            found = in_c[name](data)
            assert found == in_python[name](data), data
            counts[name, found is not None] += data not in wholes
    return counts


if __name__ == "__main__":
    print(compare(Path(sys.argv[1]), *map(int, sys.argv[2:])).total())
