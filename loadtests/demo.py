"""A storm and a slow spell at a mock DSP, unprotected and then through a gateway, on free loopback ports."""

import asyncio
import contextlib
import itertools
import secrets
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from pathlib import Path
from typing import Final

from allocator.files import write_file
from gateway.config.shipped import SHIPPED
from gateway.runtime.addresses import Address
from gateway.service import Service
from loadtests import storm
from loadtests._dsp_model import DspSettings, Spell
from loadtests._weak_cases import FLOODED, Score, score
from loadtests.driver import drive, seconds_behind
from loadtests.mock_dsp import MockDsp

DSP_CAPACITY: Final = 300
STORM_SECONDS: Final = 9
_SPELL_SECONDS: Final = (45, 25)  # of storm, then of calm
_SLOWING: Final = DspSettings(spells=(Spell(start=2, speed=0.5),), shed_after_seconds=3)
SLOW_JUDGED: Final = (5, 9)  # from and to, in seconds
_MOST_BEHIND_SECONDS: Final = 0.3
_TOKEN_FILE: Final = "token"
_ANY_PORT: Final = Address("127.0.0.1", 0)


async def run_storm(address: Address, warn: Callable[[str], None] | None = None) -> dict[str, storm.Score]:
    results = await drive(storm.STORM, [address], STORM_SECONDS)
    if warn and (behind := seconds_behind(storm.STORM, results, STORM_SECONDS)) > _MOST_BEHIND_SECONDS:
        warn(f"warning: the machine is busy. The load fell {behind:.1f} s behind, so the figures are off")
    return storm.score(results, STORM_SECONDS)


async def unprotected(warn: Callable[[str], None] | None = None) -> dict[str, storm.Score]:
    async with MockDsp(DSP_CAPACITY).running(_ANY_PORT) as dsp:
        return await run_storm(dsp, warn)


@contextlib.asynccontextmanager
async def gateway(folder: Path) -> AsyncIterator[Service]:
    """The example configuration, written to the folder and running in front of a mock DSP."""
    async with (
        MockDsp(DSP_CAPACITY).running(_ANY_PORT) as dsp,
        Service(_write_example(folder, dsp)).running() as service,
    ):
        yield service


def _write_example(folder: Path, dsp: Address) -> Path:
    for name in ("portfolio.csv", "priority.csv"):
        write_file(folder / name, (SHIPPED / name).read_bytes())
    text = (SHIPPED / "gateway.toml").read_text(encoding="utf-8")
    for example, port in ((8079, 0), (9079, 0), (8080, dsp.port)):
        text = text.replace(f":{example}", f":{port}")
    write_file(folder / _TOKEN_FILE, secrets.token_urlsafe(12))
    text += f'\n[logging]\nlevel = "error"\n\n[operator]\ntoken_file = "{_TOKEN_FILE}"\n'
    write_file(folder / "gateway.toml", text)
    return folder / "gateway.toml"


async def slow_spell(folder: Path | None) -> Score:
    """The DSP drops to half speed under a flood. With a folder for its files, a gateway stands in front."""
    async with contextlib.AsyncExitStack() as stack:
        address = await stack.enter_async_context(MockDsp(model=_SLOWING).running(_ANY_PORT))
        if folder:
            address = (
                await stack.enter_async_context(Service(_write_example(folder, address)).running())
            ).traffic
        flows = [replace(flow, start=0) for flow in FLOODED]
        results = await drive(flows, [address], SLOW_JUDGED[1], own_meters=True, most_connections=1800)
    return score(results, *SLOW_JUDGED)


async def keep_busy(address: Address, seconds: float) -> None:
    """Spells of storm and of calm."""
    stormy = [replace(flow, start=0) for flow in storm.STORM]
    calm = [
        replace(f, rate=min(f.rate, storm.ALLOCATIONS[f.name] / 2)) if f.start else f for f in storm.STORM
    ]
    ends_at = time.monotonic() + seconds
    for flows, spell in itertools.cycle(zip((stormy, calm), _SPELL_SECONDS, strict=True)):
        if (left := ends_at - time.monotonic()) <= 0:
            return
        # The pause covers a last spell so short that it holds no request.
        await asyncio.gather(drive(flows, [address], min(spell, left)), asyncio.sleep(min(spell, left)))
