"""Runs Locust in processes of its own, against a target or a gateway started for the purpose."""

import asyncio
import contextlib
import importlib.util
import json
import os
import signal
import socket
import sys
import tempfile
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Final
from urllib.parse import urlsplit

from allocator.errors import InputError
from gateway.addresses import Address
from gateway.service import Service
from loadtests.lab.results import Result
from loadtests.lab.scenario import Scenario
from loadtests.mock_dsp import MockDsp

_LOCUSTFILE: Final = Path(__file__).parent.parent / "locustfile.py"
_WEB_SECONDS: Final = 3600


def check_runnable(target: str | None, allow_remote: bool) -> None:
    if target:
        try:
            url = urlsplit(target)
        except ValueError as error:
            raise InputError(f"--target: {error}") from None
        if url.scheme not in ("http", "https") or not url.hostname:
            raise InputError("--target must be a URL such as http://127.0.0.1:8079")
        if not (allow_remote or Address(url.hostname, 0).is_loopback):
            raise InputError(f"{url.hostname} is beyond loopback; if you may load it, add --allow-remote")
    if importlib.util.find_spec("locust") is None:
        raise InputError(
            "Locust is not installed; install Fairgate with its extra, as in: pip install '.[locust]'"
        )


@contextlib.asynccontextmanager
async def _own_gateway(scenario: Scenario, folder: Path) -> AsyncIterator[str]:
    """The scenario's capacity, allocations and traffic rules, with its own ports and state."""
    script, config = scenario.script, scenario.files.config
    dsp = MockDsp(config.capacity.total, script.latency_seconds)
    async with contextlib.AsyncExitStack() as up:
        address = await up.enter_async_context(dsp.running(Address("127.0.0.1", 0)))
        sections = {
            "listen": {"traffic": "127.0.0.1:0", "operator": "127.0.0.1:0"},
            "upstream": {"url": f"http://{address}"},
            "capacity": dict(config.capacity),
            "allocation": {key: value for key, value in config.allocation if key != "publish_day"},
            "traffic": dict(config.traffic) | {"mode": "enforce"},
            "recovery": dict(config.recovery) | {"maintenance": None},
            "logging": {"level": "error"},
        }
        text = "".join(f"{name} = {_toml(section)}\n" for name, section in sections.items())
        (folder / "gateway.toml").write_text(text, encoding="utf-8")

        async with Service(folder / "gateway.toml").running() as service:

            async def interrupt(start: float, end: float) -> None:
                while not any(dsp.counts.values()):  # noqa: ASYNC110 - the scenario starts with its first request
                    await asyncio.sleep(0.01)
                await asyncio.sleep(start)
                await up.aclose()
                await asyncio.sleep(end - start)
                await up.enter_async_context(dsp.running(address))

            outage = script.outage and asyncio.create_task(interrupt(script.outage.start, script.outage.end))
            try:
                yield f"http://{service.traffic}"
            finally:
                if outage:
                    outage.cancel()


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items() if v is not None) + "}"
    if isinstance(value, str | Path):
        return json.dumps(str(value), ensure_ascii=False)
    return json.dumps(value, default=float)


async def run_locust(
    scenario: Scenario, options: Sequence[str], target: str | None, workers: int, web: Address | None
) -> Result:
    """`options` are the locustfile's own."""
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fairgate-locust-")))
        target = target or await stack.enter_async_context(_own_gateway(scenario, folder))
        shared = ["-f", str(_LOCUSTFILE), "--scenario", str(scenario.path), "--loglevel", "WARNING", *options]
        shared += ["--shares", str(workers or 1)]
        main = ["--host", target, "--result-file", str(folder / "result.json"), "--only-summary"]
        main += ["--web-host", web.host, "--web-port", str(web.port)] if web else ["--headless"]

        async def start(*arguments: str) -> asyncio.subprocess.Process:
            # Locust also takes options from the environment, which could aim it elsewhere.
            env = {name: value for name, value in os.environ.items() if not name.startswith("LOCUST_")}
            command = (sys.executable, "-m", "locust", *shared, *arguments)
            child = await asyncio.create_subprocess_exec(
                *command, stdin=asyncio.subprocess.DEVNULL, stdout=sys.stderr, env=env
            )
            stack.push_async_callback(_end, child)
            return child

        if workers:
            with socket.create_server(("127.0.0.1", 0)) as free:
                port = str(free.getsockname()[1])
            main += ["--master", "--master-bind-host", "127.0.0.1", "--master-bind-port", port]
            main += ["--expect-workers", str(workers), "--expect-workers-max-wait", "60"]
            for _ in range(workers):
                await start("--worker", "--master-host", "127.0.0.1", "--master-port", port)
        locust = await start(*main)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(
                locust.wait(), scenario.script.longest_seconds + (_WEB_SECONDS if web else 150)
            )
        try:
            counts = json.loads((folder / "result.json").read_bytes())
        except FileNotFoundError:
            raise InputError(
                "Locust stopped before the scenario had finished; see its messages above"
            ) from None
    result = Result()
    result.tested.add(counts["tested"])
    result.others.add(counts["others"])
    return result


async def _end(child: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        child.send_signal(signal.SIGTERM)
        try:
            await asyncio.wait_for(child.wait(), 5)
        except TimeoutError:
            child.kill()
