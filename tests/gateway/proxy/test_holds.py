import asyncio
from collections import Counter
from pathlib import Path

import pytest

from loadtests import samples
from tests.support.gateway import EUI, eventually, serving, write_config

MIB = 1024 * 1024


@pytest.fixture
def stall(dsp):
    """The DSP reads nothing of an ordinary request until `release` is set."""

    class Stall:
        release, waiting = asyncio.Event(), 0

    answer = dsp.answer

    async def stalled(request):
        if "X-Urgent" not in request.headers:
            Stall.waiting += 1
            await Stall.release.wait()
        return await answer(request)

    dsp.answer = stalled
    yield Stall
    Stall.release.set()


URGENT = {"headers": {"X-Urgent": "yes"}}


async def test_flooders_at_a_slow_dsp_leave_room_for_others_and_for_priority(start, stall):
    gateway = await start(limits={"in_flight": 20, "in_flight_per_user": 8})
    held = []
    for user, count, waiting in (("B", 8, 8), ("D", 2, 10)):
        held += [asyncio.create_task(gateway.send(user)) for _ in range(count)]
        await eventually(lambda waiting=waiting: stall.waiting == waiting)
        assert (await gateway.send(user)).headers["Throttle-Reason"] == "too-many-in-flight"
    assert (await gateway.send("E", **URGENT)).status == 200
    assert (await gateway.send("B", "2.2", **URGENT)).status == 200
    assert (await gateway.send("B", "1.1.1", 4, **URGENT)).status == 200
    stall.release.set()
    assert {answer.status for answer in await asyncio.gather(*held)} == {200}
    assert (await gateway.send("B")).status == 200


@pytest.mark.parametrize(("kind", "srv", "variant"), [("priority", "2.2", 1), ("transform", "1.1.1", 4)])
async def test_a_ceiling_stops_one_runaway_client(start, clock, kind, srv, variant):
    gateway = await start(traffic={f"{kind}_ceiling": 2})
    reasons = [(await gateway.send("B", srv, variant)).headers.get("Throttle-Reason") for _ in range(3)]
    assert reasons == [None, None, f"{kind}-ceiling"]
    assert (await gateway.send("A", srv, variant)).status == 200
    clock.now += 1
    assert (await gateway.send("B", srv, variant)).status == 200


def memory(process, field):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="memory is read from /proc")
async def test_two_hundred_firmware_requests_to_a_stalled_dsp_stay_in_bounds(tmp_path, dsp, stall, engine):
    image = samples.firmware(EUI["A"])
    tail = memoryview(image)[1000:]

    async def upload(gateway, user):
        async def body():
            yield image[:1000].replace(EUI["A"].encode(), EUI[user].encode())
            for offset in range(0, len(tail), MIB):
                yield tail[offset : offset + MIB]

        return await gateway.post(body(), headers={"Content-Length": str(len(image))})

    timeouts = {"response_seconds": 150, "body_seconds": 150}
    path = write_config(tmp_path, upstream={"url": dsp.url}, listen={"engine": engine}, timeouts=timeouts)
    async with serving(path) as gateway:
        idle = memory(gateway.process, "VmRSS")
        uploads = [asyncio.create_task(upload(gateway, "ABCDEF"[i % 6])) for i in range(200)]
        await eventually(lambda: stall.waiting + sum(task.done() for task in uploads) == 200, 120)
        assert (await gateway.send("A", "2.2", **URGENT)).status == 200
        peak = memory(gateway.process, "VmHWM")
        stall.release.set()
        outcomes = Counter(a.headers.get("Throttle-Reason", a.status) for a in await asyncio.gather(*uploads))
    assert outcomes == {200: stall.waiting, "too-many-bytes": 200 - stall.waiting}
    assert 6 <= stall.waiting <= 256 * MIB // len(image)
    assert peak - idle < 256 * MIB + 200 * MIB // 2
