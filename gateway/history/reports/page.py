"""A report as a page: its verdict and tiles, then `_charts` and `_tables`."""

from collections.abc import Iterator

from allocator.pages import Block, Heading, Note, Page, Tile, Tiles
from gateway.history._reasons import DSP, cause_of, in_words
from gateway.history.reports import _charts
from gateway.history.reports._coverage import MADE_UP
from gateway.history.reports._tables import cells as cells
from gateway.history.reports._tables import limit_name, table, tables, trend_tables
from gateway.history.reports.figures import Report, Row


def title(report: Report) -> str:
    kind = "Monthly capacity report" if report.period.is_month else "Traffic management report"
    kind += MADE_UP * report.made_up
    return kind if report.user is None else f"{kind} for {report.user}"


def _were(count: int) -> str:
    return "1 request was" if count == 1 else f"{count:,} requests were"


def _dsp_in_words(summary: Row) -> Iterator[str]:
    dsp = summary.get("dsp", {})
    if dsp.get("slow_seconds"):
        lowest = f", and at its worst could take {dsp['capacity']:,} a second" if dsp["capacity"] else ""
        yield f"The DSP was slow for {dsp['slow_seconds']:,} s{lowest}."
    if dsp.get("down_seconds"):
        yield f"The DSP was down for {dsp['down_seconds']:,} s."


def verdict(report: Report) -> str:
    summary, events, said = report.summary, len(report.events), []
    if report.users:
        by_dsp = sum(count for reason, count in summary["reasons"].items() if cause_of(reason) == DSP)
        blame = f", {by_dsp:,} of them because the DSP could not keep up" if by_dsp else ""
        said.append(
            f"{_were(summary['throttled'])} refused{blame}."
            if summary["throttled"]
            else "Nothing was refused."
        )
    if summary["would_throttle"]:
        said.append(f"Observe mode would have refused {summary['would_throttle']:,}.")
    if events:
        said.append("There was 1 event." if events == 1 else f"There were {events:,} events.")
    if report.rejections:
        top, priority = report.rejections[0], sum(row["priority"] for row in report.rejections)
        among = f", {priority:,} of them priority" if priority else ""
        said.append(f"{_were(summary['rejected'])} rejected{among}.")
        said.append(f"{top['count']:,} came from {top['sender']}: {top['meaning']}.")
    said += _dsp_in_words(summary)
    if report.users:
        limit = f"{limit_name(report).lower()} {summary['capacity']:,}"
        said.append(f"Demand peaked at {summary['peak_demand']:,} a second ({limit}).")
    return " ".join(said) or "No traffic was recorded in this period."


def _tiles(report: Report, summary: Row) -> Tiles:
    refused, over = summary["throttled"], summary["peak_demand"] > summary["capacity"]
    against = f"a second; {limit_name(report).lower()} {summary['capacity']:,}"
    priority = ""
    if report.user is None:
        priority = f"peak {summary['peak_priority']:,} a second; reserve {summary['reserve']:,}"
    tiles = [
        Tile("Peak demand", summary["peak_demand"], against, "warning" if over else "plain"),
        Tile("Admitted", summary["admitted"], "not counting transforms"),
        Tile("Refused", refused, in_words(summary["reasons"]), "bad" if refused else "good"),
        Tile(
            "Priority passed",
            summary["priority"],
            priority,
            "warning" if summary.get("past_reserve") else "plain",
        ),
    ]
    if summary["would_throttle"]:
        tiles.append(Tile("Would be refused", summary["would_throttle"], "in observe mode", "warning"))
    if summary["rejected"]:
        tiles.append(Tile("Rejected", summary["rejected"], "before admission", "bad"))
    return Tiles(tiles)


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:,.0f} ms"


def _dsp_tiles(summary: Row) -> Iterator[Tiles]:
    dsp = summary.get("dsp")
    if not dsp or not (dsp["slow_seconds"] or dsp["waited"]):
        return
    latency = f"mean time to answer {_milliseconds(dsp['latency_seconds'])}" if dsp["latency_seconds"] else ""
    tiles = (
        [Tile("DSP slow for", f"{dsp['slow_seconds']:,} s", latency, "warning")]
        if dsp["slow_seconds"]
        else []
    )
    if dsp["capacity"]:
        tiles.append(Tile("DSP could take", dsp["capacity"], "a second, at its worst", "warning"))
    if dsp["window"]:
        tiles.append(Tile("Smallest window", dsp["window"], "requests at the DSP at once"))
    if dsp["waited"]:
        mean, longest = (_milliseconds(dsp[f"{each}_wait_seconds"]) for each in ("mean", "longest"))
        tiles.append(Tile("Waited for a turn", dsp["waited"], f"mean {mean}; longest {longest}"))
    yield Tiles(tiles)


def _event(report: Report, event: Row) -> Iterator[Block]:
    yield Heading("Event from {} to {}".format(*cells(event, ("start", "end"))))
    yield Note(" ".join([f"Cause: {event['cause'][0].lower()}{event['cause'][1:]}.", *_dsp_in_words(event)]))
    yield _tiles(report, event)
    yield from _dsp_tiles(event)
    yield table(
        report, "Over allocation", event["over_allocation"], ("user", "allocation", "peak", "seconds_over")
    )
    yield table(report, "Refused", event["refused"], ("user", "srv", "meaning", "count"))


def _blocks(report: Report) -> Iterator[Block]:
    troubled = report.events or report.rejections or any(_dsp_in_words(report.summary))
    yield Note(verdict(report), "warning" if troubled else "good")
    yield from map(Note, report.notes)
    if report.outlook:
        yield Note(f"Outlook: {report.outlook.in_words()}")
    if report.users or report.rejections:
        yield _tiles(report, report.summary)
        yield from _dsp_tiles(report.summary)
        yield _charts.timeline(report)
        if len(report.days) > 1 or report.period.is_month:
            yield from _charts.trend(report)
            yield from trend_tables(report)
    if report.users and report.user is None:
        yield _charts.by_user(report)
    yield from tables(report)
    for event in report.events:
        if "refused" in event:
            yield from _event(report, event)


def report_page(report: Report) -> Page:
    return Page(title(report), list(_blocks(report)), report.period.name, "Times are UK time.")
