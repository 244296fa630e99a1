import asyncio
import contextlib
from datetime import date

from aiohttp import web

from allocator.portfolio import read_portfolio
from gateway.monthly import Samples, measure_traffic
from loadtests import samples
from tests.support.gateway import EUI, TOKEN, Clock, eventually, running, write_config
from tests.support.months import at, record
from tests.support.redis import redis_server

DAY, NOON = date(2026, 11, 13), at("2026-11-13T12:00")


def counted(folder):
    """A001's requests and prepayment meters, and the days with gaps."""
    party, *_ = parties = read_portfolio(folder / "portfolio.csv")
    traffic = measure_traffic(folder / "state", parties, DAY)
    return traffic.requests[party], traffic.prepay_meters[party].value, traffic.gaps


async def top_up(gateway, wall, *meters):
    for meter in meters:
        assert (
            await gateway.post(samples.request(EUI["A"], "2.2", target=samples.meter(meter)))
        ).status == 200
    wall.now += 1


async def test_only_what_the_dsp_accepted_is_counted_and_no_id_is_kept(start, dsp, tmp_path):
    wall, code = Clock(NOON), "I99"

    async def answer(request):
        return web.Response(status=dsp.status, body=samples.response("x", "2.2", code))

    dsp.answer = answer
    gateway = await start(wall, journal={"enabled": False}, traffic={"borrowing": False})
    await top_up(gateway, wall, 0xABCDEF01, 0xABCDEF02)
    await gateway.post(samples.request(EUI["A"].lower(), "2.5", target=samples.meter(0xABCDEF01).lower()))
    await gateway.send("A", "2.3", 4)
    code = "E19"
    await gateway.send("A", "2.2")
    code, dsp.status = "I0", 503
    await gateway.send("A", "2.2")
    dsp.status = 200
    await top_up(gateway, wall, 0xABCDEF03)
    await eventually(lambda: counted(tmp_path) == (4, 3, 0))
    stored = b"".join(file.read_bytes() for file in (tmp_path / "state").glob("measures.*"))
    assert b"AB-CD-EF" not in stored and bytes.fromhex("ABCDEF01") not in stored


async def test_traffic_goes_on_while_the_store_cannot_be_used_and_is_then_caught_up(tmp_path, dsp):
    path, wall = write_config(tmp_path, upstream={"url": dsp.url}), Clock(NOON)
    (store := Samples.path(tmp_path / "state")).mkdir(parents=True)
    async with running(path, wall_clock=wall) as gateway:
        await top_up(gateway, wall, 1, 2)
        await eventually(lambda: "measurement store" in " ".join(gateway.service.notices.values()))
        store.rmdir()
        await top_up(gateway, Clock(), 3)  # a stop stores the second that is still open
    assert counted(tmp_path) == (3, 3, 0)


async def test_a_cluster_samples_with_the_key_that_has_most_and_each_gateway_stores_it_all(
    tmp_path, dsp, monkeypatch
):
    monkeypatch.setenv("FAIRGATE_OPERATOR_TOKEN", TOKEN)
    wall, folders = Clock(NOON), [tmp_path / name for name in ("new", "old")]
    record(folders[1] / "state", DAY, (EUI["A"], "2.2", range(10)))
    async with contextlib.AsyncExitStack() as stack:
        redis = stack.enter_context(redis_server(tmp_path, "--save", ""))
        sections = {"upstream": {"url": dsp.url}, "cluster": {"redis_url": redis.url}}
        paths = [write_config(folder, **sections) for folder in folders]
        new, old = [await stack.enter_async_context(running(path, wall_clock=wall)) for path in paths]
        await asyncio.gather(top_up(new, wall, 9, 10, 11), top_up(old, wall, 11, 12))
        await eventually(lambda: list(map(counted, folders)) == [(5, 4, 0), (15, 13, 0)])
