import csv
import io
import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from gateway.config.shipped import SHIPPED
from migration.loading import load
from tests.support.programs import fairgate
from tests.support.register import Rehearsal, answer, ask, mpan, pick, point, write_events


def rows(result):
    assert result.returncode == 0, result.stderr
    return list(csv.DictReader(io.StringIO(result.stdout)))


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The documented example, played: the register, and the ingest's result."""
    folder, db = SHIPPED / "examples" / "register", tmp_path_factory.mktemp("example") / "register.db"
    assert fairgate("mhhs", "load", db, "mpans.csv", "participants.csv", cwd=folder).returncode == 0
    options = "--until", "2026-06-16", "--envelopes", "envelopes.csv"
    return db, fairgate("mhhs", "ingest", db, "events.jsonl", "dip.json", *options, cwd=folder)


def test_the_example_ends_as_documented(example):
    db, ingest = example
    assert ingest.returncode == 0
    assert ingest.stderr.splitlines() == [
        "warning: 1 message sent out of hours; see the windows report",
        "warning: MIGR started 4 in EELC on 2026-06-01, over its envelope of 3",
        "27 events applied, 0 seen before, 0 set aside; 56 messages sent. "
        "The register's time is 2026-06-16T23:59:59+01:00.",
    ]
    states = pick(rows(fairgate("mhhs", "status", db, "--format", "csv")), "arrangements")
    assert states == ["mhhs", "mhhs", "legacy", "mhhs", "mhhs", "legacy", "mhhs", "mhhs"]
    overdue = pick(rows(fairgate("mhhs", "report", db, "overdue", "--format", "csv")), "mpan", "due")
    assert overdue == [
        ("1000000000021", "2026-06-08"),
        ("1000000000021", "2026-06-15"),
        ("1000000000059", "2026-06-04"),
        ("1200000000030", "2026-06-08"),
    ]


def test_the_examples_flow_files_and_suppliers_log_end_as_documented(example, tmp_path):
    folder, db = SHIPPED / "examples" / "register", shutil.copy(example[0], tmp_path)
    assert fairgate("mhhs", "ingest", db, folder / "flows").returncode == 0
    overdue = rows(fairgate("mhhs", "report", db, "overdue", "--format", "csv"))
    assert pick(overdue, "days_late", "missing", mpan="1000000000021") == [("2", "D0149")]
    audit = Rehearsal(tmp_path / "audit")
    load(audit.db, folder / "mpans.csv", folder / "participants.csv")
    audit.play_files(folder / "supplier-log.csv")
    assert (audit.state("1000000000012"), audit.state("1000000000030")) == ("mhhs", "legacy")
    assert pick(audit.report("disagreements"), "mpan") == ["1000000000030"]


def test_sent_messages_can_be_listed_again(example):
    db, ingest = example
    assert fairgate("mhhs", "report", db, "messages", "--format", "jsonl").stdout == ingest.stdout


def test_status_tells_an_mpans_story_with_the_rule_behind_each_step(example):
    told = json.loads(fairgate("mhhs", "status", example[0], "1000000000030", "--format", "json").stdout)
    assert (told["mpan"], told["arrangements"]) == ("1000000000030", "legacy")
    assert all(step["section"] and step["rule"] for step in told["story"])
    assert pick(told["story"], "at", "section", code="LP006") == [("2026-06-07T00:00:00+01:00", "13.2.3")]
    assert "sent IF-035 (LP006)" in fairgate("mhhs", "status", example[0], "1000000000030").stdout


def test_totals_count_by_supplier_segment_and_data_service(example):
    totals = rows(fairgate("mhhs", "report", example[0], "completed-forward", "--totals", "--format", "csv"))
    assert pick(totals, "segment", "data_service", "count", supplier="SUPB", service="DS") == [
        ("advanced", "DSVB", "2")
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["status", "{db}", "1000000000100"], "is not in the register"),
        (["status", "{db}.missing"], "there is no migration register"),
        (["report", "{db}", "everything"], "The reports are"),
        (["ingest", "{db}", "--until", "soon"], "is not a date"),
        (["ingest", "{db}", "{db}.jsonl"], "cannot be read"),
    ],
)
def test_a_mistake_gets_a_message_and_no_output(example, arguments, cause):
    result = fairgate("mhhs", *(each.format(db=example[0]) for each in arguments))
    assert (result.returncode, result.stdout) == (1, "")
    assert cause in result.stderr and "Traceback" not in result.stderr


def test_the_exit_status_says_that_an_event_was_set_aside(tmp_path):
    register, events = Rehearsal(tmp_path), write_events(tmp_path / "events", ["{oops}", ask()])
    result = fairgate("mhhs", "ingest", register.db, events)
    assert result.returncode == 3
    assert f"{events}, line 1: not valid JSON" in result.stderr
    assert len(result.stdout.splitlines()) == 2


def test_the_output_of_the_envelopes_command_is_what_ingest_checks_against(tmp_path):
    (tmp_path / "ldsos.csv").write_text("ldso,metering_points,threshold,de_minimis\nEELC,100000,40000,F\n")
    (tmp_path / "suppliers.csv").write_text(
        "ldso,supplier,portfolio,de_minimis,daily_volume\nEELC,GAIN,90000,F,\nEELC,QUAL,2,T,1\n"
    )
    made = fairgate(
        "mhhs",
        "envelopes",
        "ldsos.csv",
        "suppliers.csv",
        "--date",
        "2026-06-01",
        "--format",
        "csv",
        cwd=tmp_path,
    )
    (tmp_path / "envelopes.csv").write_text(made.stdout)
    register = Rehearsal(tmp_path, point(), point(mpan(2)))
    events = write_events(tmp_path / "events", [ask(), ask(mpan=mpan(2))])
    result = fairgate("mhhs", "ingest", register.db, events, "--envelopes", tmp_path / "envelopes.csv")
    assert result.returncode == 0, made.stderr + result.stderr
    assert "QUAL started 2 in EELC on 2026-06-01, over its envelope of 1" in result.stderr


# Stops for good once a batch is written and not committed, so that the kill does not depend on timing.
STALLS_MID_WAY = """
import sys, time
from fairgate.cli import main
from migration.store import Register
record = Register.record
def stall(self, steps):
    record(self, steps)
    if any(step.type == "IF-035" for step in steps):
        print(flush=True)
        time.sleep(120)
Register.record = stall
main()
"""


@pytest.mark.parametrize("program", [["-c", STALLS_MID_WAY], ["-m", "fairgate"]], ids=["playing", "printing"])
def test_an_ingest_that_is_killed_and_run_again_ends_the_same(tmp_path, program):
    mpans = [mpan(number) for number in range(600)]
    register = Rehearsal(tmp_path, *map(point, mpans))
    undisturbed = shutil.copy(register.db, tmp_path / "undisturbed.db")
    log = [*(ask(mpan=each) for each in mpans), "{oops}", *(answer(mpan=each) for each in mpans)]
    arguments = [str(write_events(tmp_path / "events", log)), "--until", "2026-06-08"]

    command = [sys.executable, *program, "mhhs", "ingest", register.db, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        # Left unread, the messages fill the pipe and hold the process in the middle of printing.
        process.stdout.readline()
        process.kill()
    assert process.returncode == -signal.SIGKILL

    again, expected = (fairgate("mhhs", "ingest", db, *arguments) for db in (register.db, undisturbed))
    assert (again.returncode, again.stdout) == (3, expected.stdout)
    assert len(again.stdout.splitlines()) == 5 * len(mpans)
    with closing(sqlite3.connect(register.db)) as one, closing(sqlite3.connect(undisturbed)) as other:
        assert list(one.iterdump()) == list(other.iterdump())


@pytest.mark.parametrize("asked", [("status",), ("report", "overdue")])
def test_an_answer_says_how_far_the_register_has_got_and_what_it_lacks(tmp_path, asked):
    register = Rehearsal(tmp_path)
    register.play("{oops}", ask(), set_aside=1)
    assert fairgate("mhhs", asked[0], register.db, *asked[1:]).stderr == (
        "The register's time is 2026-06-01T09:00:00+01:00. Events that it lacks, as they were set aside: 1.\n"
    )
