import subprocess
import sys

import pytest


@pytest.mark.slow
def test_a_small_peak_day_completes_every_migration(tmp_path):
    command = [sys.executable, "-m", "loadtests.peak_day", tmp_path, "--scale", "0.0005"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "600 events applied, 0 seen before, 0 set aside" in result.stderr
    assert len((tmp_path / "completed.csv").read_text().splitlines()) == 1 + 150 * 2
