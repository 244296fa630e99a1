"""`replay` says when it has only part of the traffic, or has to guess."""

from contextlib import closing

import pytest

from allocator.errors import InputError
from gateway.config._journal import JournalSettings
from gateway.journal._query import Query
from gateway.journal._search import search
from gateway.journal._seconds import Summary
from gateway.journal._writer import Writer
from tests.fairgate.test_trace_command import replayed
from tests.gateway.journal.conftest import Journal
from tests.support.gateway import write_config
from tests.support.journal import request_id

NINE = 1_799_139_600  # on 5 January 2027


@pytest.fixture
def table(tmp_path):
    def table(rows):
        (tmp_path / "log.csv").write_text("\n".join(["time,sender,srv", *rows]))
        return replayed(tmp_path / "log.csv", write_config(tmp_path))

    return table


@pytest.mark.parametrize(
    ("times", "each", "step"),
    [
        (["25/01/2027 09:00"], 3000, 60),
        (["2027-01-05 09:00:00", "2027-01-05 09:01:00"], 3000, 60),
        ([NINE, NINE + 300, NINE + 900], 1000, 300),
    ],
)
def test_times_to_the_minute_are_spread_over_it(table, times, each, step):
    users, notes = table([f"{time},A,4.2" for time in times for _ in range(each)])
    assert (users["A"]["requests"], users["A"]["throttled"]) == (each * len(times), 0)
    assert f"Guessed: the times go in steps of {step} seconds" in notes


def test_a_burst_in_one_second_is_not_spread(table):
    users, notes = table(["2027-01-05 09:00:00,A,4.2"] * 1000)
    assert users["A"]["throttled"] > 600 and "taken to come at once" in notes


def test_exact_times_need_no_guess(table):
    _, notes = table(["2027-01-05 09:00:00.1,A,4.2"] * 2)
    assert notes == "Replayed 2 requests, from 2027-01-05 09:00:00 GMT to 2027-01-05 09:00:00 GMT."


@pytest.mark.parametrize("day", ["2027-01-05", "5 Jan 2027", "20270105"])
def test_dates_alone_are_refused(table, day):
    with pytest.raises(InputError, match="no times of day"):
        table([f"{day},A,4.2"] * 2)


def test_a_spreadsheets_day_numbers_are_not_taken_for_seconds(table):
    with pytest.raises(InputError, match="day numbers"):
        table(["46412.375,A,4.2", "46412.3757,A,4.2"])


@pytest.mark.parametrize("time", ["0001-01-01T00:00:00Z", "9999-12-31T23:59:59Z"])
def test_a_time_that_stands_for_none_is_not_dropped_in_silence(table, time):
    with pytest.raises(InputError, match="row 3, column time"):
        table([f"{NINE},A,4.2", f"{time},A,4.2"])


def test_doubtful_srvs_are_named(table):
    _, notes = table([f"{NINE},A,2.20", f"{NINE + 1},A,7.3"])
    assert "did you mean 2.2?" in notes and "none of 1 critical requests is a transform" in notes


def write(writer, second, count, summaries=()):
    entries = [
        (NINE + second + n / count, request_id("A", second * count + n), "A", "allocation")
        for n in range(count)
    ]
    writer.add("node", Journal.loose(entries).batches(), [], summaries, NINE)


def test_a_journal_that_has_filled_says_so(tmp_path):
    path, config = tmp_path / "journal.sqlite", write_config(tmp_path)
    with closing(Writer(path, JournalSettings(max_megabytes=1))) as writer:
        for second in range(50):
            write(writer, second, 1000)
    users, notes = replayed(path, config)
    assert users["A"]["requests"] < 50_000
    assert "the journal is incomplete" in notes and "from before 2027-01-05 09:00:" in notes
    users, notes = replayed(path, config, start="2027-01-05 09:00:48")
    assert (users["A"]["requests"], "incomplete" in notes) == (2000, False)

    # An attempt that is found may have had an earlier one.
    found = search(path, Query(request_id=request_id("A", 49_000)))
    assert (len(found.attempts), "have been deleted" in found.notes[0]) == (1, True)


def test_one_gateways_journal_is_not_taken_for_the_clusters(tmp_path):
    counted = [Summary(NINE, node, 270, "enforce", "up", 5, b"") for node in ("node", "other")]
    with closing(Writer(tmp_path / "journal.sqlite", JournalSettings())) as writer:
        write(writer, 0, 5, counted)
    assert "lacks what went through other." in replayed(tmp_path, write_config(tmp_path))[1]
