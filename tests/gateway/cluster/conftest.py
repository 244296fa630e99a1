import contextlib

import pytest

from gateway.cluster import admitter, authority
from tests.support.gateway import TOKEN, running, write_config
from tests.support.redis import redis_server

ONLY_DECLARED_KEYS = """
local declared, call = {}, redis.call
for _, key in ipairs(KEYS) do declared[key] = true end
local redis = {call = function(command, ...)
  assert(command == 'TIME' or declared[...], 'the script uses a key that it does not declare')
  return call(command, ...)
end}
"""


@pytest.fixture
def only_declared_keys(monkeypatch):
    """Redis asks this of scripts but does not enforce it."""
    source = ONLY_DECLARED_KEYS + authority.admit_script()
    monkeypatch.setattr(authority, "admit_script", lambda: source)


@pytest.fixture
def redis(tmp_path):
    with redis_server(tmp_path, "--save", "") as server:
        yield server


@pytest.fixture
def patient(monkeypatch):
    """For nodes in this process: the machine's own pauses must not count as Redis's."""
    monkeypatch.setattr(admitter, "LONGEST_WAIT_SECONDS", 60)


@pytest.fixture
async def nodes(tmp_path, dsp, monkeypatch):
    monkeypatch.setenv("FAIRGATE_OPERATOR_TOKEN", TOKEN)
    async with contextlib.AsyncExitStack() as stack:

        async def nodes(count, cluster, how=running, first=0, **sections):
            sections |= {"upstream": {"url": dsp.url}, "cluster": cluster}
            paths = [write_config(tmp_path / str(first + i), **sections) for i in range(count)]
            return [await stack.enter_async_context(how(path)) for path in paths]

        yield nodes
