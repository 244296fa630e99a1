import pytest

from gateway.cluster import admitter
from tests.support.redis import redis_server


@pytest.fixture
def redis(tmp_path):
    with redis_server(tmp_path, "--save", "") as server:
        yield server


@pytest.fixture
def patient(monkeypatch):
    """For nodes in this process: the machine's own pauses must not count as Redis's."""
    monkeypatch.setattr(admitter, "LONGEST_WAIT_SECONDS", 60)
