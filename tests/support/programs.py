"""Running Fairgate's command line, and finding the other programs that tests use."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys

import pytest


def fairgate(*arguments, **options):
    command = [sys.executable, "-m", "fairgate", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def require(program, folders=None):
    """The program's path. Without it the test is skipped, or in CI fails."""
    path = shutil.which(program, path=folders)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path


def free_port():
    """For a program that cannot be told to choose its own."""
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return taken.getsockname()[1]


@contextlib.contextmanager
def background(*command, **options):
    process = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()
