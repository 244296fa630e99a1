import asyncio
import json
import os
import re
import signal
import sys

import pytest
import trustme
from playwright.async_api import expect

from gateway.admission.backlog import Backlog
from gateway.config.shipped import SHIPPED
from loadtests.lab._tally import Tally, outcome
from loadtests.lab.scenario import SCENARIOS, load_scenario
from loadtests.lab.simulator import Simulation
from loadtests.lab.strategies import BUILT_IN
from tests.support.gateway import eventually, serving, write_config
from tests.support.programs import fairgate, free_port

SHORT = """seconds = 2
capacity = 40
retry = { attempts = 2, deadline_seconds = 3 }
flows = [{ user = "D", srvs = ["4.8.1", "2.2"], rate = 60, tested = true }]
"""


@pytest.fixture
def short(tmp_path):
    (tmp_path / "short.toml").write_text(SHORT)
    return str(tmp_path / "short.toml")


def simulated(scenario, strategy, seed=1):
    return Simulation(load_scenario(scenario), strategy, seed).run()


@pytest.mark.parametrize("strategy", [*BUILT_IN, f"{SCENARIOS}/my_strategy.py:Linear"])
def test_every_request_is_accounted_for_and_a_seed_repeats(short, strategy):
    row = simulated(short, strategy)
    assert row == simulated(short, strategy) != simulated(short, strategy, seed=2)
    assert row["attempts"] == row["delivered"] + row["refused"] <= 2 * row["requests"]
    assert row["delivered"] == 2 * (row["jobs"] - row["jobs_failed"])


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["runaway-batch", "outage-backlog", "storm"])
def test_obeying_retry_after_beats_a_fixed_second(scenario):
    fixed, obeying = simulated(scenario, "fixed"), simulated(scenario, "retry-after")
    assert obeying["delivered"] > fixed["delivered"]
    assert obeying["attempts"] < fixed["attempts"]


def test_a_normal_day_refuses_nothing_and_one_lost_step_fails_an_install():
    assert simulated("normal-day", "none")["refused"] == 0
    row = simulated("install", "none")
    assert row["jobs_failed"] == row["refused"] > 0


def test_retry_after_books_turns_at_the_users_rate_then_scatters():
    backlog = Backlog()
    waits = [backlog.book(0, 10, 30) for _ in range(1000)]
    assert (waits[0], waits[100], waits[200]) == (1, 12, 23)
    assert set(waits[300:]) == set(range(16, 31))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"D"', '"Z"', "user 'Z'"),
        ("true", "false", "tested = true"),
        ("60", "6e9", "limit"),
        ("rate", "rat", "rat"),
    ],
)
def test_a_bad_scenario_is_explained(tmp_path, old, new, cause):
    (tmp_path / "bad.toml").write_text(SHORT.replace(old, new))
    done = fairgate("simulate", tmp_path / "bad.toml")
    assert (done.returncode, done.stdout, cause in done.stderr) == (1, "", True)


async def test_the_page_draws_its_charts(short, page):
    await page.set_content(fairgate("simulate", short, "--format", "html").stdout)
    assert await page.locator(".js-plotly-plot").count() == 3


def test_replay_says_who_would_have_been_throttled(tmp_path):
    config = write_config(tmp_path, traffic={"borrowing": False})
    done = fairgate("replay", SHIPPED / "examples" / "traffic-log.csv", config, "--format", "json")
    rows = [
        (row["user"], row["throttled"], row["throttled_srvs"], row["priority"])
        for row in json.loads(done.stdout)
    ]
    assert rows == [("E", 1, "8.9", 0), ("A", 0, "", 1)]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_headless_locust_run_plays_the_same_jobs_as_the_simulator(short, workers, tmp_path):
    for name in ("loadtests", "gateway", "locust"):  # the user's own, which must not be imported
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit(9)")
    (tmp_path / "locust.conf").write_text("no such = setting")
    (tmp_path / "mine.py").write_text("from loadtests.lab.strategies import Strategy as Mine")
    options = ("--strategy", "mine.py:Mine", "--workers", workers, "--format", "json")
    # Like the installed command, this does not have the working folder on its own path.
    done = fairgate(
        "loadtest", "short.toml", *options, cwd=tmp_path, env=os.environ | {"PYTHONSAFEPATH": "1"}
    )
    (live,), expected = json.loads(done.stdout), simulated(short, "none")
    assert live["jobs"] == expected["jobs"]
    assert live["refused"] == live["jobs_failed"] > 0
    assert (live["rejected"], live["failed"], "cut short" in live["problem"]) == (0, 0, False)
    assert re.search(rf"Aggregated +{live['attempts']} ", done.stderr)
    assert "gevent" not in sys.modules


@pytest.mark.slow
async def test_locust_shows_a_client_certificate(short, tmp_path, dsp):
    ca, own = trustme.CA(), tmp_path / "own.pem"
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1", "lab").private_key_and_cert_chain_pem.write_to_path(own)
    identity, tls = (
        {"source": "certificate", "clients": {"lab": ["D"]}},
        {"certificate": own, "client_ca": "ca.pem"},
    )
    async with serving(
        write_config(tmp_path, upstream={"url": dsp.url}, identity=identity, tls=tls)
    ) as gateway:
        options = (
            "--target",
            gateway.traffic.replace("http", "https"),
            "--certificate",
            own,
            "--ca",
            tmp_path / "ca.pem",
        )
        done = await asyncio.to_thread(fairgate, "loadtest", short, *options, "--format", "json")
    assert json.loads(done.stdout)[0]["delivered"] == len(dsp.bodies) > 0


@pytest.mark.slow
def test_a_run_that_falls_behind_says_so_and_fails(short, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import time\nfrom loadtests.lab.strategies import Strategy\n"
        "class Slow(Strategy):\n"
        "    def hold(self, srv, now):\n"
        "        until = time.monotonic() + (2 if now < 1 else 0)\n"
        "        while time.monotonic() < until: pass\n"
        "        return 0\n"
    )
    done = fairgate("loadtest", short, "--strategy", f"{tmp_path}/slow.py:Slow")
    assert (done.returncode, "s behind" in done.stderr) == (1, True)


def test_only_a_whole_run_on_time_is_trusted(short, tmp_path):
    scenario, jobs = load_scenario(short), simulated(short, "none")["jobs"]
    for worker, share in enumerate((jobs - 1, 1)):
        assert "cut short" in Tally.of_all_workers(tmp_path).row(scenario, 1)["problem"]
        tally = Tally()
        for _ in range(share):
            tally.step(0.9)
            tally.job(tested=True, abandoned=False)
        tally.save(tmp_path, worker)
    assert Tally.of_all_workers(tmp_path).row(scenario, 1)["problem"] == ""


@pytest.mark.slow
async def test_a_403_is_not_a_refusal_and_a_429_is(short, tmp_path, dsp):
    (tmp_path / "portfolio.csv").write_text("user,role,eui64,meters\nZ,IS,00-00-00-00-00-00-00-01,1\n")
    async with serving(write_config(tmp_path, upstream={"url": dsp.url})) as gateway:
        done = await asyncio.to_thread(
            fairgate, "loadtest", short, "--target", gateway.traffic, "--format", "json"
        )
    (row,) = json.loads(done.stdout)
    assert (done.returncode, row["refused"], row["rejected"]) == (1, 0, row["jobs"])
    assert "403 unknown-sender" in done.stderr
    assert [outcome(429, {"Throttle-Reason": "dsp-busy"}), outcome(503, {})] == ["refused", "failed"]


@pytest.mark.slow
def test_a_target_that_is_not_there_fails(short):
    done = fairgate("loadtest", short, "--strategy", "none", "--target", f"http://127.0.0.1:{free_port()}")
    assert (done.returncode, "Nothing was delivered" in done.stderr) == (1, True)


@pytest.mark.slow
async def test_locusts_page_is_at_the_address_printed_and_counts_each_attempt_once(short, page, tmp_path):
    command = (
        sys.executable,
        "-m",
        "fairgate",
        "loadtest",
        short,
        "--web",
        "127.0.0.1:0",
        "--format",
        "json",
    )
    with (log := tmp_path / "log").open("w") as stream:
        process = await asyncio.create_subprocess_exec(
            *command, "--strategy", "none", stdout=asyncio.subprocess.PIPE, stderr=stream
        )
    try:
        await page.goto((await eventually(lambda: re.search(r"page: (\S+)", log.read_text()), 90))[1])
        await page.get_by_role("button", name="Start", exact=True).click()
        # The page stops asking once the run is over, so it keeps whichever of these it happened to hear.
        await expect(page.get_by_text(re.compile("^(cleanup|stopped)$"))).to_be_visible(timeout=60_000)
        rows = [row.split() for row in await page.get_by_role("row").all_inner_texts()]
    finally:
        process.send_signal(signal.SIGINT)
        (live,) = json.loads((await process.communicate())[0])
    assert ["JOB", "tested", "D", str(live["jobs"])] in [row[:4] for row in rows]
    assert ["Aggregated", str(live["attempts"])] in [row[:2] for row in rows]


def test_simulate_recommends_a_strategy_and_giving_up_does_not_look_quick(short):
    options = ("--strategy", "none", "--strategy", "retry-after")
    said = json.loads(fairgate("simulate", short, *options, "--format", "json").stdout)
    assert (said["strategies"][0]["p99_seconds"], said["recommendation"]["strategy"]) == (None, "retry-after")
    table = fairgate("simulate", short, *options).stdout
    assert re.search(r"never.*Recommended: retry-after\..*Abandoned\smore\sjobs:\s'none'", table, re.S)


def test_a_scenario_is_warned_of_an_srv_that_duis_does_not_have(tmp_path, caplog):
    flows = 'flows = [{ user = "D", srvs = ["2.20"], rate = 5, tested = true }]'
    (tmp_path / "s.toml").write_text(f"seconds = 1\n{flows}")
    load_scenario(str(tmp_path / "s.toml"))
    assert "did you mean 2.2?" in caplog.text
