"""A running gateway whose stores are full, removed, damaged or shared."""

import asyncio
import shutil
from datetime import datetime

import pytest

from gateway.config import load_config
from gateway.control.changes import MODE, Changes, Order
from gateway.history.store import SECOND, reading
from gateway.monthly.publications import in_force, publish
from tests.support.disk import small_disk
from tests.support.gateway import TOKEN, Clock, eventually, running, write_config

MIDNIGHT = datetime.fromisoformat("2027-03-01T00:00Z").timestamp()
RAISED = {"allocation": 50, "reason": "a backlog", "expires_in_seconds": 3600}


@pytest.fixture
def engine():
    return "auto"


@pytest.fixture
def disk(tmp_path):
    with small_disk(tmp_path / "state") as disk:
        yield disk


def publish_two_months(folder):
    """B has 4 in February, and 9 in March. The portfolio alone would give it neither."""
    config, portfolio = load_config(write_config(folder)), folder / "portfolio.csv"
    for month, old, new in (("2027-02", ",1200,", ",2400,"), ("2027-03", ",2400,", ",9600,")):
        publish(config, month, MIDNIGHT - 1e6)
        portfolio.write_text(portfolio.read_text().replace(old, new))


async def set_mode(gateway, mode):
    return (await gateway.api("PUT", "/api/mode", TOKEN, json={"mode": mode, "reason": "test"})).json()


async def actions(gateway):
    return [entry["action"] for entry in (await gateway.api("GET", "/api/audit")).json()["entries"]][::-1]


async def test_on_a_full_disk_it_starts_obeys_turns_the_month_and_then_catches_up(disk, start, tmp_path):
    publish_two_months(tmp_path)
    async with running(tmp_path / "gateway.toml", wall_clock=(wall := Clock(MIDNIGHT - 1))) as earlier:
        await set_mode(earlier, "observe")
    disk.fill()
    gateway = await start(wall)
    gate, notices = gateway.service.gate, gateway.service.notices
    assert (gate.mode, gate.limits.allocations["B"]) == ("observe", 4)
    assert (await gateway.send("A", "2.2")).status == 200
    status = await set_mode(gateway, "enforce")
    assert (status["mode"], status["not_stored"]) == ("enforce", "the disk is full")
    wall.now = MIDNIGHT
    await eventually(lambda: gate.limits.allocations["B"] == 9)
    await eventually(lambda: notices.keys() == {"change log", "history", "journal", "measurement store"})
    assert all("the disk is full" in notice for notice in notices.values())
    assert await gateway.metric("fairgate_store_failing") == 4
    assert await actions(gateway) == ["started", "mode-set"]

    disk.free()
    wall.now += 1
    await eventually(lambda: not notices)
    assert (await actions(gateway))[2:] == ["started", "mode-set", "allocation-changed"]
    assert Changes(disk.path, "").orders()[MODE].value == "enforce"
    assert len((await gateway.api("GET", "/api/trace")).json()["attempts"]) == 1


async def test_an_edit_of_the_files_mode_wins_at_a_start_on_a_full_disk(disk, start, tmp_path):
    async with running(write_config(tmp_path)) as earlier:
        await set_mode(earlier, "off")
    disk.fill()
    assert (await start(traffic={"mode": "observe"})).service.gate.mode == "observe"


async def test_a_first_start_on_a_full_disk_publishes_once_there_is_room(disk, start):
    disk.fill()
    gateway = await start(wall := Clock(MIDNIGHT - 86400), allocation={"publish_day": 20})
    assert (await gateway.send("A")).status == 200
    await eventually(lambda: "the disk is full" in gateway.service.notices.get("publishing", ""))
    disk.free()
    wall.now += 62
    await gateway.service.control.follow_calendar()
    assert in_force(disk.path, "2027-03").month == "2027-03"
    await eventually(lambda: "publishing" not in gateway.service.notices)


@pytest.mark.parametrize("name", ["changes.sqlite", "allocations.sqlite"])
async def test_a_damaged_store_is_named_and_left_alone(start, tmp_path, name):
    (tmp_path / "state").mkdir()
    (file := tmp_path / "state" / name).write_text("junk" * 100)
    gateway = await start()
    assert (await gateway.send("A")).status == 200
    (notice,) = await eventually(lambda: list(gateway.service.notices.values()))
    assert ("not a database" in notice, name in notice, file.read_text()) == (True, True, "junk" * 100)


async def test_when_the_folder_is_removed_every_store_begins_again_and_says_so(start, tmp_path, clock):
    publish_two_months(tmp_path)
    gateway, state = await start(wall := Clock(MIDNIGHT - 60)), tmp_path / "state"
    await gateway.api("PUT", "/api/overrides/C", TOKEN, json=RAISED)
    wall.now += 1
    await eventually((state / "history.sqlite-wal").exists)
    await gateway.service.control.follow_calendar()
    shutil.rmtree(state.rename(tmp_path / "gone"))
    await gateway.send("A", "2.2")

    def all_have_noticed():
        wall.now += 0.05
        return len(gateway.service.notices) == 5

    def recorded():
        with reading(state) as history:
            return list(history.digests(0, 2**32, SECOND))

    await eventually(all_have_noticed)
    assert all("was removed" in notice for notice in gateway.service.notices.values())
    assert await gateway.metric("fairgate_store_removals_total") == 5
    await eventually(recorded)
    await gateway.service.control.follow_calendar()
    restarted = (await start(Clock(MIDNIGHT))).service.gate
    assert (restarted.limits.allocations["B"], restarted.limits.allocations["C"]) == (9, 50)
    clock.now += 86401
    wall.now += 86401
    await eventually(lambda: not gateway.service.notices)


async def test_in_an_upgrade_an_order_reaches_both_gateways_and_is_logged_once(start):
    old, new = await start(), await start()
    await set_mode(old, "observe")
    await old.api("PUT", "/api/overrides/B", TOKEN, json=RAISED)
    await eventually(lambda: new.service.gate.limits.allocations["B"] == 50)
    assert new.service.gate.mode == "observe"
    await set_mode(new, "enforce")
    await asyncio.gather(*(gateway.service.control.follow_calendar() for gateway in (old, new)))
    assert [each.service.gate.mode for each in (old, await start())] == ["enforce"] * 2
    assert (await actions(new)).count("mode-set") == 2


def test_an_order_that_is_stored_late_does_not_replace_a_later_one(tmp_path):
    changes = Changes(tmp_path, "node")
    for mode, at in (("enforce", 2), ("observe", 1)):
        changes.record(at, "test", "mode-set", {}, Order(MODE, mode, "test", "test", at))
    assert changes.orders()[MODE].value == "enforce"
