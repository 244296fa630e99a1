import os
import socket
import subprocess

import pytest

from gateway.duis import read_header
from gateway.runtime.addresses import Address
from loadtests import samples
from loadtests.driver import Flow, Sent, drive, seconds_behind
from loadtests.mock_dsp import MockDsp, Queue
from tests.support.gateway import EUI, write_config
from tests.support.programs import fairgate, require


def test_init_writes_an_example_that_checks_and_overwrites_nothing(tmp_path):
    assert fairgate("init", tmp_path).returncode == 0
    assert "270 available" in fairgate("check", tmp_path / "gateway.toml").stdout
    (tmp_path / "portfolio.csv").write_text("mine")
    again = fairgate("init", tmp_path)
    assert (again.returncode, (tmp_path / "portfolio.csv").read_text()) == (1, "mine")


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"traffic": {"borowing": False}}, "did you mean 'borrowing'"),
        ({"listen": {"traffic": "8079"}}, "not a host and port"),
        ({"listen": {"traffic": "0.0.0.0:0"}}, "a RequestID can be forged"),
        ({"listen": {"operator": "0.0.0.0:0"}}, "needs a token"),
        ({"identity": {"source": "certificate", "clients": {"a": ["A"]}}}, "tls.client_ca"),
        ({"identity": {"source": "header", "trusted_proxies": ["::1"], "clients": {"a": ["Z"]}}}, "'Z'"),
        ({"tls": {"certificate": "portfolio.csv"}}, "cannot load this certificate"),
        ({"cluster": {"redis_url": "redis://127.0.0.1:port"}}, "not a Redis URL"),
        ({"cluster": {"redis_url": "redis://127.0.0.1", "password_file": "none"}}, "cannot read the secret"),
        ({"cluster": {"redis_url": "rediss://127.0.0.1", "ca": "portfolio.csv"}}, "certificate authority"),
    ],
)
def test_check_names_the_cause(tmp_path, sections, cause):
    done = fairgate("check", write_config(tmp_path, **sections))
    assert (done.returncode, done.stdout, cause in done.stderr) == (1, "", True), done.stderr


def test_serve_says_when_its_port_is_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = fairgate(
            "serve", write_config(tmp_path, listen={"traffic": str(Address(*taken.getsockname()))})
        )
    assert (done.returncode, "already in use" in done.stderr, "Traceback" in done.stderr) == (1, True, False)


@pytest.mark.slow
def test_the_demo_runs_outside_the_checkout(tmp_path):
    done = fairgate("demo", cwd=tmp_path)
    rows = {line.split()[0]: line.split() for line in done.stdout.splitlines() if line}
    assert (done.returncode, rows["B"][1:4], "fairgate init" in done.stderr) == (
        0,
        ["4", "1,500.0", "32.5"],
        True,
    )
    unprotected, protected = map(float, rows["Top-ups"][-2:])
    assert unprotected <= protected


def test_the_driver_knows_how_far_it_fell_behind():
    flows = [Flow("A", "", 2)]
    assert seconds_behind(flows, [Sent("A", 0.25), Sent("A", 1.25)], 1) == 0.5


def test_a_name_that_the_terminal_cannot_show_is_spelt_out(tmp_path):
    path = write_config(tmp_path / "caf\u00e9")
    done = fairgate("check", path, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, "caf\\xe9" in done.stdout) == (0, True), done.stderr


def test_past_its_capacity_the_mock_dsp_slows_and_then_fails():
    queue = Queue(4)
    assert [queue.join(0) for _ in range(9)] == [0, 0, 0, 0, 0.25, 0.5, 0.75, 1, None]


async def test_the_mock_dsp_answers_the_driver():
    async with (dsp := MockDsp()).running(Address("127.0.0.1", 0)) as address:
        results = await drive([Flow("A", EUI["A"], 100)], [address], 0.2)
    assert ([sent.status for sent in results], dsp.counts["answered"]) == ([200] * 20, 20)


@pytest.mark.skipif("DUIS_SCHEMA" not in os.environ, reason="set DUIS_SCHEMA to the DCC's duis-5.4.xsd")
def test_our_samples_are_valid_duis():
    requests = [samples.request(EUI["A"], srv) for srv in samples.SRVS_WITH_OWN_BODY]
    answer = samples.response(read_header(requests[0]).request_id, "2.2")
    command = [require("xmllint"), "--nonet", "--noout", "--schema", os.environ["DUIS_SCHEMA"], "-"]
    for message in (*requests, samples.firmware(EUI["A"], 1000, 2), answer):
        done = subprocess.run(command, input=message, capture_output=True)
        assert done.returncode == 0, done.stderr
