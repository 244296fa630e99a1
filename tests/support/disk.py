"""A small disk of the test's own, which can be filled without filling the machine's."""

import contextlib
import errno
import os
import subprocess

import pytest


class Disk:
    def __init__(self, path):
        self.path, self._filler = path, path / "filler"

    def fill(self):
        """Takes all the room that there is now. Call it again to take any that has since been freed."""
        with self._filler.open("ab", buffering=0) as filler:
            try:
                while True:
                    filler.write(bytes(65536))
            except OSError as error:
                assert error.errno == errno.ENOSPC

    def free(self):
        self._filler.unlink()


@contextlib.contextmanager
def small_disk(path, megabytes=8):
    """A tmpfs at `path`. Mounting needs root: without that the test is skipped, or in CI fails.

    For a gateway, mount it at `tmp_path / "state"` before the start, and leave the block after the stop.
    """
    path.mkdir(parents=True, exist_ok=True)
    command = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", path]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"cannot mount a tmpfs: {done.stderr}")
    try:
        yield Disk(path)
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)
