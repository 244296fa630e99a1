"""The journal and its access log on a disk that fails."""

import asyncio
import json
import os
import resource
import signal

import pytest

from gateway.journal import _recorder as recorder
from tests.support.gateway import eventually, serving, write_config
from tests.support.journal import attempts, body, request_id, traced, whole


@pytest.fixture
def engine():
    return "auto"


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
async def test_a_full_disk_stops_no_traffic_and_entries_wait_for_room(tmp_path, dsp):
    async with serving(write_config(tmp_path, upstream={"url": dsp.url})) as gateway:
        limits = resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
        assert [(await gateway.post(body("A", n))).status for n in range(20)] == [200] * 20
        assert "is behind" in (await traced(gateway))["notes"][-1]
        await eventually(lambda: gateway.metric("fairgate_journal_write_failures_total"))
        resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, limits)
        assert len(await eventually(lambda: attempts(gateway))) == 20


async def test_entries_that_could_not_wait_are_reported_lost(start, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_MOST_PACKED_BYTES", 600)
    (blocked := tmp_path / "state" / "journal.sqlite").mkdir(parents=True)
    gateway = await start()
    for counter in range(10):
        assert await whole(gateway, [body("A", counter, "4.2" if counter else "2.2")]) == [200]
        assert "cannot be read" in (await traced(gateway))["notes"][0]
    await eventually(lambda: "journal cannot be written" in gateway.service.notices.get("journal", ""))
    blocked.rmdir()
    await eventually(lambda: "journal" not in gateway.service.notices)

    found, lost = await traced(gateway), await gateway.metric("fairgate_journal_entries_not_kept_total")
    assert lost and len(found["attempts"]) + lost == 10
    assert found["attempts"][0]["request_id"] == request_id("A", 0)
    assert f"{lost:.0f} entries were lost" in found["notes"][0]


async def test_a_deleted_journal_starts_again(start, tmp_path):
    gateway = await start()
    await whole(gateway, [body("A", 1)])
    await eventually(lambda: attempts(gateway))
    (tmp_path / "state" / "journal.sqlite").unlink()
    await whole(gateway, [body("A", 2)])
    found = await eventually(lambda: attempts(gateway, request_id=request_id("A", 2)))
    assert len(found) == 1


async def test_the_access_log_has_each_entry_and_can_be_rotated(start, tmp_path):
    log, settings = tmp_path / "logs" / "access.jsonl", {"access_log": "logs/access.jsonl"}
    gateway = await start(journal=settings)
    for content, header in ((body("A", 1, "2.2"), 'X-Request-Id: "é\\%b'), (b"junk", "Traceparent: 00-1")):
        await whole(gateway, [content], header)
        (found,) = await attempts(gateway, limit=1)
        line = await eventually(lambda: log.exists() and log.read_text())
        del found["explanation"]
        assert json.loads(line) == {"format": 1, "event": "request", **found}
        log.rename(log.with_suffix(".1"))


async def test_the_access_log_is_held_to_its_size(start, tmp_path):
    log, old = tmp_path / "access.jsonl", tmp_path / "access.jsonl.old"
    log.write_text(full := "\n" * 499_900)
    old.write_text("the oldest lines\n")
    gateway = await start(journal={"access_log": log.name, "access_log_megabytes": 1})
    for counter in (1, 2):
        await whole(gateway, [body("A", counter)])
        await attempts(gateway)
    await eventually(lambda: log.exists() and len(log.read_text().splitlines()) == 2)
    assert old.read_text() == full


async def test_an_access_log_that_cannot_be_written_says_what_it_lost(start, tmp_path):
    (log := tmp_path / "access.jsonl").mkdir()
    gateway = await start(journal={"access_log": log.name})
    await whole(gateway, [body("A", 1), body("A", 2)])
    await eventually(lambda: "access-log" in gateway.service.notices)
    assert len(await attempts(gateway)) == 2
    log.rmdir()
    await whole(gateway, [body("A", 3)])
    await eventually(lambda: log.exists() and request_id("A", 3) in log.read_text())
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert lines[0]["event"] == "lost" and sum(line.get("entries", 1) for line in lines) == 3


async def test_an_unread_standard_output_stops_neither_the_journal_nor_the_exit(tmp_path, dsp):
    unread, output = os.pipe()
    config = write_config(tmp_path, upstream={"url": dsp.url}, journal={"access_log": "-"})
    async with serving(config, stdout=output) as gateway:
        for counter in range(300):  # more than a pipe holds
            await gateway.post(body("A", counter, "2.2"))
        await eventually(lambda: attempts(gateway, request_id=request_id("A", 299)))
        gateway.process.send_signal(signal.SIGTERM)
        assert await asyncio.wait_for(gateway.process.wait(), 30) == 0
    assert json.loads(os.read(unread, 4096).split(b"\n")[0])["request_id"] == request_id("A", 0)
    os.close(unread)
    os.close(output)
