"""A gateway's copy of the allocations that the others have published."""

import time

from gateway.config import load_config
from gateway.monthly.months import month_of
from gateway.monthly.publications import publish
from tests.support.disk import small_disk
from tests.support.gateway import eventually


async def test_it_is_written_again_after_damage_a_full_disk_and_a_removal(nodes, redis, tmp_path):
    with small_disk(tmp_path / "1" / "state") as disk:
        (file := disk.path / "cluster-allocations.json").write_text('{"form')
        disk.fill()
        _, two = await nodes(2, {"redis_url": redis.url})
        notices, month = two.service.notices, month_of(time.time())
        publish(load_config(tmp_path / "0" / "gateway.toml"), month, time.time())
        await eventually(lambda: "disk is full" in notices.get("copy of the cluster's allocations", ""))
        await eventually(lambda: two.service.control.plan.publication)
        disk.free()
        await eventually(
            lambda: month in file.read_text() and "copy of the cluster's allocations" not in notices
        )
        file.unlink()
        await eventually(lambda: file.exists() and "copy of the cluster's allocations removed" in notices)
