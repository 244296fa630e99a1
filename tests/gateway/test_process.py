"""`fairgate serve` as a process: signals and logs."""

import asyncio
import json
import os
import re
import signal
import sys
from pathlib import Path

import pytest

from gateway.runtime.logs import Ration
from tests.support.gateway import TOKEN, Clock, eventually, serving, write_config


async def test_sighup_reloads_and_sigterm_drains(tmp_path, dsp, engine):
    arrived, release, answer = asyncio.Event(), asyncio.Event(), dsp.answer

    async def slowly(request):
        arrived.set()
        await release.wait()
        return await answer(request)

    async def says(path, expected):
        return expected in (await gateway.api("GET", path)).body

    async with serving(
        write_config(tmp_path, upstream={"url": dsp.url}, listen={"engine": engine})
    ) as gateway:
        write_config(tmp_path, capacity={"total": 600})
        gateway.process.send_signal(signal.SIGHUP)
        await eventually(lambda: says("/api/status", b'"A": 452'))
        dsp.answer = slowly
        under_way = asyncio.create_task(gateway.send("A"))
        await arrived.wait()
        gateway.process.terminate()
        await eventually(lambda: says("/readyz", b"not ready"))
        release.set()
        assert (await under_way).status == 200
        assert await gateway.process.wait() == 0


async def test_logs_are_json_bounded_and_free_of_secrets(tmp_path, dsp):
    path = write_config(tmp_path, upstream={"url": dsp.url}, logging={"lines_per_minute": 5})
    async with serving(path, env=os.environ | {"FAIRGATE_OPERATOR_TOKEN": TOKEN}) as gateway:
        for _ in range(200):
            await gateway.post(b"junk")
        await gateway.api("PUT", "/api/mode", TOKEN, json={"mode": "off", "reason": 'two\nlines "quoted"'})
        await gateway.api("POST", "/api/reload", TOKEN)
        gateway.process.terminate()
        await gateway.process.wait()
    text = (tmp_path / "serve.log").read_text()
    lines = [json.loads(line) for line in text.splitlines()]
    assert 5 <= sum(line["event"] == "not-duis" for line in lines) <= 10
    assert [line["reason"] for line in lines if line["event"] == "mode-set"] == ['two\nlines "quoted"']
    assert TOKEN not in text


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a stream's file")
async def test_the_signals_of_logrotate_reopen_the_logs_and_stop_nothing(tmp_path, dsp):
    path = write_config(tmp_path, upstream={"url": dsp.url}, journal={"access_log": "-"})
    log, access = tmp_path / "serve.log", tmp_path / "access.log"
    with access.open("w") as output:
        async with serving(path, stdout=output) as gateway:
            gateway.process.send_signal(signal.SIGUSR2)
            for number in (signal.SIGUSR1, signal.SIGHUP):
                for file in (log, access):
                    file.rename(file.with_suffix(".1"))
                gateway.process.send_signal(number)
                await eventually(lambda: log.exists() and f'"file": "{log}"' in log.read_text())
            assert (await gateway.send("A", "2.2")).status == 200
            await eventually(lambda: '"srv":"2.2"' in access.read_text())


def test_a_rationed_event_says_how_much_was_left_out():
    clock = Clock(0)
    ration = Ration(2, clock)
    assert [ration.take("flood") for _ in range(5)] == [0, 0, None, None, None]
    assert ration.take("other") == 0
    clock.now = 60
    assert [ration.take("flood") for _ in range(2)] == [3, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux needs it")
async def test_the_table_of_open_files_is_grown_before_any_flood(tmp_path, dsp):
    async with serving(
        write_config(tmp_path, upstream={"url": dsp.url}, limits={"connections": 300})
    ) as gateway:
        status = await asyncio.to_thread(Path(f"/proc/{gateway.process.pid}/status").read_text)
    assert int(re.search(r"FDSize:\s+(\d+)", status)[1]) >= 2 * 300
