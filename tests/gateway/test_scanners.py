"""Each scanner in C gives what its twin in Python gives, and touches no memory but its own."""

import os
import subprocess
import sys

import pytest

from tests.support import twins
from tests.support.programs import require


def test_the_twins_agree(tmp_path):
    require("cc")
    twins.compile_twins(tmp_path, "-O2")
    counts = twins.compare(tmp_path, seed=1, cases=10_000)
    assert len(counts) == 8 and min(counts.values()) > 100  # each reader both reads some and passes some by


@pytest.mark.slow
def test_a_fuzz_run_finds_nothing_under_the_address_sanitizer(tmp_path):
    where = subprocess.run([require("cc"), "-print-file-name=libasan.so"], capture_output=True, check=True)
    library = where.stdout.decode().strip()
    if not os.path.isabs(library) and not os.environ.get("CI"):
        pytest.skip("the compiler has no address sanitizer")
    twins.compile_twins(tmp_path, "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    # With Python's own allocator, a read past the end of a message would land in memory that it owns.
    watched = {"LD_PRELOAD": library, "PYTHONMALLOC": "malloc", "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-m", "tests.support.twins", tmp_path, "2", "10000"]
    done = subprocess.run(command, env=os.environ | watched, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout) > 25_000  # those that the damage left whole are not counted
