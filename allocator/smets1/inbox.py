"""Choosing, from a folder of DR files, the demand that counts for a week."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple

from allocator.errors import InputError
from allocator.smets1.capacity import Capacity
from allocator.smets1.cycle import Fallback, due
from allocator.smets1.fields import Sender, parse_name
from allocator.smets1.submission import InvalidFile, Submission, read_submission

MAX_FILES = 200_000
_WEEK = timedelta(weeks=1)


class Verdict(NamedTuple):
    """What became of one file."""

    file: Path
    outcome: Literal["accepted", "carried", "superseded", "late", "rejected"]
    row: int | None = None
    column: str | None = None
    cause: str = ""

    def __str__(self) -> str:
        return f"{self.outcome}: {InputError(self.cause, file=self.file, row=self.row, column=self.column)}"


@dataclass
class Inbox:
    week: date
    deadline: datetime | None
    submissions: list[Submission] = field(default_factory=list)
    """One for each sender that has any demand to count, in order of sender."""
    verdicts: list[Verdict] = field(default_factory=list)


def read_inbox(folder: Path, week: date, capacity: Capacity) -> Inbox:
    """Every version of a submission has the same name, so resubmissions sit in sub-folders."""
    inbox = Inbox(week, due(capacity.deadline, week, capacity.weeks_ahead))
    by_week: dict[date, dict[Sender, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(_candidates(folder, inbox.verdicts)):
        try:
            sender, named_week = parse_name(path.name)
            by_week[named_week][sender].append(path)
        except ValueError as error:
            inbox.verdicts.append(Verdict(path, "rejected", cause=str(error)))

    current = by_week.get(week, {})
    previous = by_week.get(week - _WEEK, {}) if capacity.fallback is Fallback.PREVIOUS_WEEK else {}
    if not (current or previous or inbox.verdicts):
        others = ", ".join(map(str, sorted(by_week)[-6:]))
        hint = f"; it has some for {others}" if others else ""
        raise InputError(f"has no DR files for the week starting {week}{hint}", file=folder)
    for sender in sorted({*current, *previous}):
        if chosen := _latest(current.get(sender, ()), capacity, inbox.deadline, inbox.verdicts):
            inbox.verdicts.append(Verdict(chosen.path, "accepted"))
        elif chosen := _latest(
            previous.get(sender, ()), capacity, inbox.deadline and inbox.deadline - _WEEK, inbox.verdicts
        ):
            cause = f"stands in, as there is no usable file for {week}"
            inbox.verdicts.append(Verdict(chosen.path, "carried", cause=cause))
        if chosen:
            inbox.submissions.append(chosen)
    inbox.verdicts.sort(key=lambda verdict: (verdict.file.name, verdict.file))
    return inbox


def _candidates(folder: Path, verdicts: list[Verdict]) -> Iterator[Path]:
    """The files that someone may have meant as DR files."""
    if not folder.is_dir():
        raise InputError("is not a folder", file=folder)

    def unreadable(error: OSError) -> None:
        verdicts.append(Verdict(Path(error.filename), "rejected", cause=f"cannot be read: {error.strerror}"))

    seen = 0
    for parent, folders, names in os.walk(folder, onerror=unreadable):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for link in filter(Path.is_symlink, (Path(parent, name) for name in folders)):
            verdicts.append(Verdict(link, "rejected", cause="is a link to a folder, which is not followed"))
        if (seen := seen + len(names)) > MAX_FILES:
            raise InputError(f"holds more than the limit of {MAX_FILES:,} files", file=folder)
        for name in names:
            upper = name.upper()
            if upper.startswith("DR_") or (upper.endswith(".CSV") and not upper.startswith((".", "DC_"))):
                path = Path(parent, name)
                if path.is_file():
                    yield path
                else:
                    verdicts.append(Verdict(path, "rejected", cause="is not an ordinary file"))


def _latest(
    paths: Sequence[Path], capacity: Capacity, deadline: datetime | None, verdicts: list[Verdict]
) -> Submission | None:
    """The latest of a sender's files that is valid and in time. Each of the others gets its verdict."""
    usable = []
    for path in paths:
        try:
            submission = read_submission(path, capacity)
        except InvalidFile as error:
            more = " (`fairgate smets1 check` lists its other faults)" if error.faults[1:] else ""
            verdicts.append(Verdict(path, "rejected", error.row, error.column, error.cause + more))
            continue
        if deadline and submission.created > deadline:
            cause = f"created {submission.created}, after the deadline of {deadline}"
            verdicts.append(Verdict(path, "late", cause=cause))
        else:
            usable.append(submission)

    chosen = None
    usable.sort(key=lambda each: each.created, reverse=True)
    for created, same_second in groupby(usable, lambda each: each.created):
        rivals = list(same_second)
        if chosen is None and len({each.demand for each in rivals}) > 1:
            # To pick one would make the commitment depend on what the folders happen to be called.
            cause = f"another version with different demand was also created {created}; neither is the latest"
            verdicts.extend(Verdict(each.path, "rejected", cause=cause) for each in rivals)
            continue
        chosen = chosen or rivals.pop(0)
        verdicts.extend(Verdict(each.path, "superseded", cause=f"by {chosen.path}") for each in rivals)
    return chosen


def shared_ids(inbox: Inbox) -> list[str]:
    """A warning for each EUI-64 that more than one party claims, since each is given the minimum."""
    parties = defaultdict(set)
    for submission in inbox.submissions:
        parties[submission.sender.eui64].add(submission.sender.party)
    return [
        f"{eui64} is used by {', '.join(sorted(names))}; [parties] in the capacity file can say whose it is"
        for eui64, names in parties.items()
        if len(names) > 1
    ]
