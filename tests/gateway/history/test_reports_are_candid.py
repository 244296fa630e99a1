"""Reports and explanations agree with what admission decided, and say what they leave out."""

import json
import zlib
from dataclasses import replace

import pytest

from allocator.pages import render
from gateway.history.digest import Digest, Standing
from gateway.history.reports.figures import make_report
from gateway.history.reports.page import report_page
from gateway.history.reports.period import Period
from gateway.history.store import HOUR, reading
from gateway.proxy.tally import Second
from tests.support.gateway import write_config
from tests.support.planning import NOON, decided, in_order, record, steady
from tests.support.programs import fairgate

CALM = Second(
    "one", NOON, {("B", "4.2", "allocation", ""): 3}, 300, 270, {"B": 4}, "enforce", "healthy", 0, 0
)


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path)


def report(config, start=NOON, end=NOON + 60, user=None):
    with reading(config.parent / "state") as history:
        return make_report(history, Period(start, end, "test"), user)


def test_a_breach_across_two_seconds_of_the_clock_is_a_second_over(config):
    write_config(config.parent, traffic={"borrowing": False})
    record(config, decided(config, in_order({("B", "4.2"): steady(30, 0.2, 0.9)})))
    made = report(config)
    (row,) = made.users
    assert (row["allocation"], row["peak"], row["seconds_over"], row["breaches"]) == (4, 5, 1, 2)
    assert [each["user"] for each in made.events[0]["over_allocation"]] == ["B"]
    assert "Admission counts any stretch of one second" in made.notes[0]


def test_so_is_one_that_an_older_format_stored():
    counts = {("B", "4.2", "throttled", "allocation-exceeded"): 2}
    packed = Digest(NOON, 300, 270, 3, counts=counts, users={"B": Standing(4, 3, 0)}).packed()
    assert Digest.unpacked(zlib.compress(zlib.decompress(packed))).users == {"B": Standing(4, 5, 1)}


def test_response_codes_add_up_across_nodes_and_reach_every_format(config):
    one = replace(CALM, response_codes={"I0": 2, "E19": 1})
    record(config, [one, replace(one, node="two"), replace(CALM, at=NOON + 1)])
    assert Digest.unpacked(Digest.of_node(one).packed()).as_second("one", "enforce", "healthy", 0) == one

    def said(*options):
        return fairgate("report", config, "--to", "2026-03-10", *options)

    document = json.loads(said("--format", "json").stdout)
    assert document["response_codes"] == [{"code": "I0", "count": 4}, {"code": "E19", "count": 2}]
    assert document["notes"][-1] == "A ResponseCode was recorded for only 6 of the 9 requests that passed."
    done = said("--format", "csv", "--section", "response_codes")
    assert (done.stdout, "note: There is no record of" in done.stderr) == ("code,count\nI0,4\nE19,2\n", True)
    assert "<td>E19</td>" in render(report_page(report(config)))
    assert report(config, user="B").response_codes == []


def test_time_with_no_record_or_with_the_mode_off_is_named(config):
    record(config, [CALM, replace(CALM, at=NOON + 60, counts={}, mode="off"), replace(CALM, at=NOON + 300)])
    gap, off = report(config, end=NOON + 360).notes
    assert gap.startswith("There is no record of 2026-03-10 12:02 to 2026-03-10 12:05:")
    assert off.startswith("The mode was off for about 1 min")
    assert report(config).notes == []


@pytest.mark.parametrize(("days_ago", "until"), [(1, "12:01"), (101, "13:00")])
def test_a_block_that_can_only_be_given_whole_is_named(config, days_ago, until):
    record(config, [CALM, replace(CALM, at=NOON + 30)], days_ago=days_ago)
    made = report(config, NOON + 10)
    assert made.summary["admitted"] == 6
    assert made.notes == [
        f"The finer records have gone, so the figures cover 2026-03-10 12:00 to 2026-03-10 {until}."
    ]


def test_events_that_are_cut_or_not_in_detail_and_unnamed_senders_are_mentioned(config):
    refused = replace(CALM, counts={("B", "4.2", "throttled", "dsp-busy"): 1})
    strangers = {("unknown-sender", str(n), False): 1 for n in range(30)}
    record(
        config,
        [replace(refused, at=NOON + 120 * n, rejections=strangers) for n in range(51)]
        + [replace(refused, at=NOON - 1)],
    )
    said = " ".join(report(config, end=NOON + 2 * HOUR).notes)
    assert [
        part for part in ("runs past an end", "50 largest of the 51", "(others)") if part not in said
    ] == []
