"""Searching the journal, and holding it to its age and size."""

import random
import sqlite3
from contextlib import closing
from datetime import datetime

import pytest

from allocator.errors import InputError
from gateway.journal import _entries as entries
from gateway.journal import _search as search
from gateway.journal._sink import Sink
from gateway.journal._unwritten import Unwritten
from tests.support.journal import STRANGER, request_id

DAY = 86400


def meter(number):
    return number.to_bytes(8).hex("-").upper()


def traffic(second, count, user="A", outcome="allocation"):
    rng = random.Random(f"{second} {outcome}")
    ids = (request_id(user, rng.getrandbits(40), meter(rng.getrandbits(40))) for _ in range(count))
    return [(second + index / count, each, user, outcome) for index, each in enumerate(ids)]


def test_a_search_finds_just_what_reading_every_entry_would(journal, monkeypatch):
    monkeypatch.setattr(entries, "BATCH_ENTRIES", 7)
    rng, store, everything = random.Random(1), journal(), []
    times = rng.sample(range(64, 6400), 600)
    # A slow answer is written long after its request came, so batches overlap in time.
    times.sort(key=lambda at: at + rng.choice([0, 0, 0, 0, 2000]))
    for at in times:
        user, outcome = rng.choice(
            [("A", "allocation"), ("B", "borrowed"), ("B", "throttled"), ("", "rejected")]
        )
        everything.append(
            (at / 64, request_id(user or STRANGER, rng.randrange(12), meter(rng.randrange(4))), user, outcome)
        )
    for at in range(0, 600, 20):
        store.write(everything[at : at + 20], kept_first=rng.random() < 0.3)

    for _ in range(300):
        _, some_id, user, outcome = rng.choice(everything)
        start, end = sorted(rng.sample(range(110), 2))
        options = {
            "request_id": (some_id, lambda e, v: e[1] == v),
            "meter": (some_id[24:47], lambda e, v: e[1][24:47] == v),
            "whose": ([user or STRANGER], lambda e, v: (e[2] or STRANGER) in v),
            "outcome": (outcome, lambda e, v: e[3] == v),
            "start": (start * 10**6, lambda e, v: e[0] * 10**6 >= v),
            "end": (end * 10**6, lambda e, v: e[0] * 10**6 < v),
        }
        chosen, limit = (
            {k: options[k] for k in rng.sample(list(options), rng.randrange(4))},
            rng.choice([1, 5, 50]),
        )
        right = sorted(e for e in everything if all(test(e, value) for value, test in chosen.values()))
        found = store.find(limit=limit, **{name: value for name, (value, _) in chosen.items()})
        got = [(datetime.fromisoformat(a["time"]).timestamp(), a["request_id"]) for a in found["attempts"]]
        assert got == [e[:2] for e in (right[:limit] if "start" in chosen else right[-limit:])]
        assert found["more"] == (len(right) > limit)


def test_a_search_opens_only_the_batches_that_it_needs(journal, monkeypatch):
    store, opened = journal(), []
    monkeypatch.setattr(search, "unpacked", lambda *given: opened.append(1) or entries.unpacked(*given))
    for second in range(1, 41):
        store.write(traffic(second, 100) + traffic(second, 100, "B", "throttled"))
    wanted = traffic(3, 100)[9][1]
    for asked, attempts, batches in (
        ({"request_id": wanted}, 1, 1),
        ({"meter": wanted[24:47]}, 1, 1),
        ({"whose": ["A"], "outcome": "throttled"}, 0, 0),
        ({"whose": ["B"], "limit": 20}, 20, 1),
        ({"whose": ["B"], "limit": 20, "start": 7_000_000}, 20, 1),
    ):
        opened.clear()
        assert (len(store.find(**asked)["attempts"]), len(opened)) == (attempts, batches)


def test_at_its_size_ordinary_entries_go_before_failures_and_priority(journal):
    store = journal(max_megabytes=1)
    store.write(traffic(1, 10, outcome="failed"), kept_first=True)
    for second in range(1, 80):
        store.write(traffic(second, 1000))
    assert len(store.find(outcome="failed")["attempts"]) == 10
    assert store.find(request_id=traffic(70, 1000)[0][1])["attempts"]
    gone = store.find(request_id=traffic(1, 1000)[0][1])
    assert not gone["attempts"] and gone["notes"][0].startswith("Ordinary entries from before 1970-01-01")

    for second in range(80, 160):  # and a flood of those leaves half to the rest
        store.write(traffic(second, 1000, outcome="priority"), kept_first=True)
    assert store.find(request_id=traffic(77, 1000)[0][1])["attempts"]
    assert not store.find(outcome="failed")["attempts"]
    store.writer.close()
    assert store.path.stat().st_size < 1_200_000


def test_old_entries_are_deleted_and_the_file_shrinks(journal):
    store = journal(keep_days=2)
    for second in range(1, 5):
        store.write(traffic(second, 50_000), kept_first=second == 1)
    store.write(traffic(DAY, 1), now=2 * DAY)
    assert len(store.find()["attempts"]) == 100
    store.write([], now=2 * DAY + 100)
    assert len(store.find()["attempts"]) == 1
    store.writer.close()
    assert store.path.stat().st_size < 1_200_000


def test_a_quiet_period_is_merged_into_few_batches_and_reads_the_same(journal):
    merged, whole = journal(), journal("whole.sqlite")
    seconds = [traffic(at, 3) + traffic(at + 0.5, 1, "", "rejected") for at in range(1, 250)]
    for second in seconds:
        merged.write([(at, f"{STRANGER}{each[each.index(':') :]}", *rest) for at, each, *rest in second])
    whole.write(
        [(at, f"{STRANGER}{each[each.index(':') :]}", *rest) for s in seconds for at, each, *rest in s]
    )
    for asked in ({"limit": 1000}, {"whose": [STRANGER], "start": 100_000_000}):
        assert merged.find(**asked) == whole.find(**asked) and merged.find(**asked)["attempts"]
    with closing(sqlite3.connect(merged.path)) as file:
        count, size = file.execute("SELECT count(*), sum(size) FROM batches").fetchone()
        assert count < 12 and (size,) == file.execute("SELECT ordinary_bytes FROM journal").fetchone()


def test_a_damaged_batch_hides_no_other(journal):
    store = journal()
    store.write(traffic(1, 3))
    store.write(traffic(2, 3))
    with closing(sqlite3.connect(store.path)) as file, file:
        file.execute("UPDATE entries SET packed = x'00' WHERE id < 2000000")
    found = store.find()
    assert len(found["attempts"]) == 3 and "damaged" in found["notes"][0]


def test_a_journal_from_a_newer_release_is_refused(journal):
    store = journal()
    with closing(sqlite3.connect(store.path)) as file:
        file.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="format 2, from a newer Fairgate"):
        store.find()


def test_a_batch_in_format_1_still_opens():
    packed = bytes.fromhex(
        "01000000bebc3416000000000000f83f0000803e000080bf000078010dc44b0a83301405d0f115ba942befe5536b660d"
        "d27d2809b460abc408bafb7a06a71746cbc1535fb44271946b09d743a41a5a477f67f7602f7c4ae89adba14d846b0d14"
        "4b499fdf584ed477596a9d7342da564efb76c28b858341088aa9cdc7f85de78c3f8c4c1ba7"
    )
    (entry,) = entries.unpacked(packed, [], bool).values()
    fate = ("B", "4.2", 1, "ordinary", "throttled", "dsp-busy", 503, 4, 2, "::1", "b.example", "")
    assert entry == (1_500_000, 250_000, -1, request_id("B", 7), b"\rx1", fate)


def test_a_backlog_loses_ordinary_entries_first_and_notes_the_gap(journal):
    loose, backlog = journal().loose, Unwritten(25)
    assert backlog.add([loose(traffic(1, 10), True), loose(traffic(2, 10))], []) == 0
    assert backlog.add([loose(traffic(3, 10))], []) == 10
    assert [part.start for part in backlog] == [1_000_000, 3_000_000]
    assert backlog.gaps == [(2, 2.9, "", False, 10, "lost")]


def test_invented_senders_are_bounded_and_many_floods_share_a_quota():
    sink = Sink(100, float)
    assert sink.keeps_rejection(STRANGER, False)
    assert sum(sink.keeps_rejection(meter(n), False) for n in range(10_000)) == 63 + 100
    assert sink.keeps_rejection(STRANGER, False) and sink.keeps_refusal("A", False)
    assert [(gap.who, gap.entries) for gap in sink.take()[1]] == [("", 10_000 - 163)]

    sink = Sink(100, float)
    for expected in (400, 20 * 10):
        assert sum(sink.keeps_refusal(f"U{n % 20}", False) for n in range(4000)) == expected
        assert sum(gap.entries for gap in sink.take()[1]) == 4000 - expected
        sink.next_second()

    for expected in (10, 100):  # the quota returns, and users with a few refusals take little of it
        assert all(sink.keeps_refusal(f"U{n % 20}", False) for n in range(60))
        assert sum(sink.keeps_refusal("B", False) for _ in range(500)) == expected
        sink.take()
        sink.next_second()
