"""The logs that a list of files and folders stands for."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from allocator import warn
from allocator.errors import InputError
from migration.logs import Entry, Log, _NotALog
from migration.rules.turn import Participants

MAX_FILES = 200_000


def entries(paths: Sequence[Path], participants: Participants) -> Iterator[Entry]:
    """A file that was named must be a log. A folder may hold other things, which are passed over."""
    for path in paths:
        is_folder = path.is_dir()
        for file in _files_in(path) if is_folder else [path]:
            try:
                yield from Log(file, participants).entries()
            except _NotALog as error:
                if not is_folder:
                    raise
                warn(f"is passed over, as it {error.cause}", file=file)


def _files_in(folder: Path) -> list[Path]:
    def unreadable(error: OSError) -> None:
        raise InputError(f"cannot be read: {error.strerror}", file=error.filename)

    files: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=unreadable):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for link in filter(Path.is_symlink, (Path(parent, name) for name in folders)):
            warn("is passed over, as it is a link to a folder; name it on the command line", file=link)
        # Excel keeps a ~$ file beside each workbook that it has open.
        files += filter(
            Path.is_file, (Path(parent, name) for name in names if not name.startswith((".", "~$")))
        )
        if len(files) > MAX_FILES:
            raise InputError(f"holds more than the limit of {MAX_FILES:,} files", file=folder)
    if not files:
        warn("holds no files", file=folder)
    return sorted(files)
