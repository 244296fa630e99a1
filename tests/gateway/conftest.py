import contextlib

import pytest

from tests.support.gateway import TOKEN, Clock, running, write_config


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture(params=["aiohttp", "httptools"])
def engine(request):
    return request.param


@pytest.fixture
async def start(tmp_path, dsp, clock, monkeypatch, engine):
    """Starts a gateway in front of `dsp`, on a clock that stands still, with these sections changed."""
    monkeypatch.setenv("FAIRGATE_OPERATOR_TOKEN", TOKEN)
    async with contextlib.AsyncExitStack() as stack:

        async def start(wall_clock=None, **sections):
            sections["listen"] = {"engine": engine} | sections.get("listen", {})
            path = write_config(tmp_path, **{"upstream": {"url": dsp.url}} | sections)
            clocks = {"clock": clock} | ({"wall_clock": wall_clock} if wall_clock else {})
            return await stack.enter_async_context(running(path, **clocks))

        yield start
