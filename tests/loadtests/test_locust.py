import asyncio
import importlib.util
import json
import ssl
import sys

import pytest
import trustme

from allocator.errors import InputError
from gateway.addresses import Address
from loadtests.lab.live import check_runnable
from loadtests.mock_dsp import MockDsp
from tests.support.programs import fairgate

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("locust"), reason="Locust is not installed")


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "portfolio.csv").write_text(
        "user,party_id,role,eui64,meters,prepay_share,monthly_growth\nA,A001,IS,90-B3-D5-1F-30-01-00-00,50,0,0\n"
    )
    (tmp_path / "gateway.toml").write_text("[capacity]\ntotal = 10\n")
    (tmp_path / "short.toml").write_text(
        'config = "gateway.toml"\nseconds = 1\n[retry]\nattempts = 2\n'
        '[[flow]]\nuser = "A"\nsteps = ["4.8.1"]\nrate = 80\n'
    )
    return tmp_path / "short.toml"


def figures(*arguments):
    done = fairgate(*arguments, "--strategy", "fixed", "--format", "json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["strategies"][0]


@pytest.mark.parametrize("workers", [0, 2])
def test_a_headless_run_sends_the_simulators_jobs_and_retries_them(scenario, workers):
    live = figures("locust", scenario, "--workers", workers)
    assert live["jobs"] == figures("simulate", scenario)["jobs"]
    assert live["attempts"] == live["delivered"] + live["refused"] > live["jobs"]
    assert live["delivered"] > 0
    assert "gevent" not in sys.modules


async def test_a_client_certificate_is_presented(scenario, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.configure_trust(tls)
    tls.verify_mode = ssl.CERT_REQUIRED
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("supplier").private_key_and_cert_chain_pem.write_to_path(tmp_path / "client.pem")
    dsp = MockDsp()
    async with dsp.running(Address("127.0.0.1", 0), tls) as address:
        options = ("--ca", tmp_path / "ca.pem", "--certificate", tmp_path / "client.pem")
        live = await asyncio.to_thread(
            figures, "locust", scenario, "--target", f"https://{address}", *options
        )
    assert live["delivered"] == live["jobs"] == dsp.counts["answered"]


def test_a_target_beyond_loopback_needs_a_flag():
    with pytest.raises(InputError, match="--allow-remote"):
        check_runnable("http://gateway.invalid", allow_remote=False)  # only reads the URL


def test_a_missing_locust_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "locust", None)
    with pytest.raises(InputError, match="not installed"):
        check_runnable(None, allow_remote=False)
