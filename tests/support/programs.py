"""Running Fairgate's command line, and finding the other programs that tests use."""

import os
import shutil
import subprocess
import sys

import pytest


def fairgate(*arguments, **options):
    command = [sys.executable, "-m", "fairgate", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def require(program):
    """The program's path. Without it the test is skipped, or in CI fails."""
    path = shutil.which(program)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path
