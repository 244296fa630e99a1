"""`fairgate smets1`: the weekly cycle of SMETS1 migration demand and commitment."""

from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from allocator.errors import InputError
from allocator.files import write_file
from allocator.smets1 import parse_monday
from allocator.smets1.cycle import Fallback, parse_deadline, uk_clock
from allocator.smets1.fields import DAYS
from allocator.tables.dates import parse_moment
from fairgate._date_order import DateOrderOption
from fairgate.option_values import parsed
from fairgate.output import Format, FormatOption, note, print_rows

app = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="SMETS1 migration: weekly demand in, daily commitments out.")
app.add_typer(group, name="smets1")


class By(StrEnum):
    SUBMISSION = "submission"
    DAY = "day"
    SUBMISSION_DAY = "submission-day"
    FILE = "file"


CapacityOption = Annotated[
    Path | None,
    typer.Option("--capacity", metavar="FILE", help="Take the valid SMSOs and parties from a capacity file."),
]
CreatedOption = Annotated[
    str | None, typer.Option(metavar="TIME", help="The creation date and time to write, if not now.")
]


def _creation_time(text: str | None) -> datetime:
    return uk_clock(datetime.now(UTC) if text is None else parsed("--created", text, parse_moment))


@group.command()
def allocate(
    capacity_file: Annotated[Path, typer.Argument(metavar="CAPACITY.toml", help="The week's limits.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The DR files, sub-folders included.")],
    week: Annotated[str, typer.Option(metavar="DATE", help="The Monday that the migration week starts on.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the DC files.")],
    deadline: Annotated[
        str | None, typer.Option(metavar="WHEN", help='"Tuesday 10:00", a date and time, or "none".')
    ] = None,
    fallback: Annotated[
        Fallback | None,
        typer.Option(help="What replaces a missing, late or invalid file."),
    ] = None,
    by: Annotated[By, typer.Option(help="What each row of the summary is for.")] = By.SUBMISSION,
    format: FormatOption = Format.TABLE,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the summary as a page.")
    ] = None,
    created: CreatedOption = None,
    date_order: DateOrderOption = None,
) -> None:
    """Share a week's capacity among a folder of DR files, and write a DC file for each."""
    from allocator.pages import render
    from allocator.smets1.capacity import read_capacity
    from allocator.smets1.inbox import read_inbox, shared_ids
    from allocator.smets1.summary import Summary
    from allocator.smets1.week import commit_week, dc_files, left_over, write_files

    starting = parsed("--week", week, parse_monday)
    now = _creation_time(created)
    capacity = read_capacity(capacity_file)
    if deadline is not None:
        capacity = capacity.model_copy(update={"deadline": parsed("--deadline", deadline, parse_deadline)})
    if fallback is not None:
        capacity = capacity.model_copy(update={"fallback": fallback})

    inbox = read_inbox(folder, starting, capacity)
    for verdict in inbox.verdicts:
        if verdict.outcome != "accepted":
            note(str(verdict))
    if not inbox.submissions:
        raise InputError(f"has no usable DR file for the week starting {starting}", file=folder)
    summary = Summary(inbox, capacity, commit_week(inbox.submissions, capacity))
    files = dc_files(summary.commitments, starting, now)
    warnings = shared_ids(inbox)
    warnings += [f"{path} is from an earlier run; do not send it" for path in left_over(out, starting, files)]
    if html:
        write_file(html, render(summary.page(warnings)))
    write_files(out, files)

    views = {
        By.SUBMISSION: summary.by_submission,
        By.DAY: summary.by_day,
        By.SUBMISSION_DAY: summary.by_submission_day,
        By.FILE: summary.by_file,
    }
    print_rows(*views[by](), format, title=f"Week starting {starting}")
    for warning in warnings:
        note(f"warning: {warning}")
    note(f"Wrote {len(files):,} DC file{'s' * (len(files) != 1)} to {out}")


@group.command()
def check(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="DR or DC files.")],
    capacity_file: CapacityOption = None,
    format: FormatOption = Format.TABLE,
) -> None:
    """Check DR or DC files. Prints a DR's demand, a DC's commitment against demand, or every fault."""
    from allocator.smets1 import COMMITMENT_COLUMNS, is_commitment_file, read_commitment_file
    from allocator.smets1.capacity import read_capacity
    from allocator.smets1.submission import InvalidFile, is_plain, read_submission

    if format != Format.TABLE and len(set(map(is_commitment_file, files))) > 1:
        raise InputError(f"DR and DC files give different columns; for {format}, check each kind separately")
    capacity = read_capacity(capacity_file) if capacity_file else None
    demands, commitments = [], []
    for path in files:
        try:
            if is_commitment_file(path):
                commitments.append(read_commitment_file(path, capacity))
                if days := commitments[-1].days_over_demand:
                    note(f"warning: {path}: commits more than the demand on {', '.join(days)}")
                continue
            demands.append(read_submission(path, capacity))
        except InvalidFile as error:
            for fault in error.faults:
                note(f"error: {fault}")
            continue
        if not is_plain(path):
            note(
                f"warning: {path}: has a header, byte-order mark, padding or a separator other than the "
                "comma. Fairgate reads it, but another system may not"
            )
    if len(demands) + len(commitments) < len(files):
        raise typer.Exit(1)
    if demands:
        rows = [(str(each.path), each.created, *each.demand) for each in demands]
        print_rows(("file", "created", *map(str.lower, DAYS)), rows, format, title="Valid")
    if format != Format.TABLE and commitments:
        print_rows(COMMITMENT_COLUMNS, (row for each in commitments for row in each.rows()), format)
        return
    for index, each in enumerate(commitments):
        if demands or index:
            print()
        print_rows(COMMITMENT_COLUMNS[1:], (row[1:] for row in each.rows()), title=str(each.path))


@group.command()
def make(
    sheet: Annotated[Path, typer.Argument(metavar="SHEET", help="CSV or .xlsx: distributor, mon to sun.")],
    party: Annotated[str | None, typer.Option(metavar="ID", help="The SEC Party ID.")] = None,
    eui64: Annotated[str | None, typer.Option("--eui64", metavar="ID", help="The supplier's EUI-64.")] = None,
    smso: Annotated[str | None, typer.Option(metavar="CODE", help="The SMSO's code.")] = None,
    week: Annotated[str | None, typer.Option(metavar="DATE", help="The week's Monday.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the DR files.")] = Path(),
    capacity_file: CapacityOption = None,
    created: CreatedOption = None,
    date_order: DateOrderOption = None,
) -> None:
    """Make DR files from a spreadsheet of demand. Party, EUI-64, SMSO and week are options or columns."""
    from allocator.smets1.capacity import read_capacity
    from allocator.smets1.demand_sheet import read_demand_sheet
    from allocator.smets1.week import write_files
    from allocator.tables import printable

    capacity = read_capacity(capacity_file) if capacity_file else None
    given = {"party": party, "eui64": eui64, "smso": smso, "week": week}
    submissions = read_demand_sheet(sheet, given, _creation_time(created), capacity)
    write_files(out, {each.path.name: each.csv() for each in submissions})
    for each in submissions:
        print(printable(str(out / each.path)))
