import aiohttp
import pytest

from allocator.errors import InputError
from gateway.config import Config
from gateway.runtime.addresses import Address
from loadtests import samples
from loadtests._dsp_model import Answer, DspModel, DspSettings, Job, Spell, parse_spell
from loadtests._virtual import World
from loadtests.lab.scenario import load_scenario
from loadtests.lab.simulator import Simulation
from loadtests.mock_dsp import MockDsp
from tests.support.gateway import EUI
from tests.support.programs import fairgate
from tests.support.weak import limits


@pytest.mark.parametrize("service_times", ["even", "long-tailed"])
def test_a_backlog_is_worked_off_at_capacity_and_at_half_of_it_in_a_slow_spell(service_times):
    model = DspModel(DspSettings(service_times=service_times, spells=(Spell(start=20, end=40, speed=0.5),)))
    ends = [model.take(0)[1] for _ in range(18_000)]
    rates = [sum(start <= end < start + 20 for end in ends) / 20 for start in (0, 20, 40)]
    assert rates == pytest.approx([330, 165, 330], rel=0.06)


def test_a_spell_can_come_on_gradually_and_add_distance():
    model = DspModel(DspSettings(spells=(Spell(start=10, speed=0.5, extra_seconds=1, ramp_seconds=10),)))
    assert [(model.speed(at), model.distance(at)) for at in (9, 15, 99)] == [(1, 0), (0.75, 0.5), (0.5, 1)]


def test_what_would_wait_too_long_is_shed():
    model = DspModel(DspSettings(shed_after_seconds=0.2))
    assert sum(model.take(0)[0] for _ in range(500)) == pytest.approx(12 + 0.2 * 330, abs=10)


async def test_the_mock_sheds_as_its_model_says():
    model = DspSettings(backlog_seconds=600, shed_after_seconds=1)
    async with (
        MockDsp(model=model).running(Address("127.0.0.1", 0)) as address,
        aiohttp.request("POST", f"http://{address}", data=samples.request(EUI["A"])) as answer,
    ):
        assert answer.status == 503


def test_a_spell_is_read_from_the_command_line():
    assert parse_spell("10-40=50%") == Spell(start=10, end=40, speed=0.5)
    assert parse_spell("2.5-=0.25") == Spell(start=2.5, speed=0.25)


@pytest.mark.parametrize("text", ["40-10=50%", "10-40=0", "slow"])
def test_a_bad_spell_is_explained(text):
    done = fairgate("mock-dsp", "--listen", "127.0.0.1:0", "--slow", text)
    assert (done.returncode, f"--slow: {text!r} is not" in done.stderr) == (1, True)


@pytest.mark.parametrize("name", ["weak-dsp", "priority-flood"])
def test_in_the_shipped_scenarios_only_the_flood_suffers(name):
    row = Simulation(load_scenario(name), "none", 1).run()
    assert (row["refused"] > 1000, row["others_priority_late"], row["others_refused"] < 20) == (True, 0, True)


def answers(settings, jobs, rate=100):
    """For each job, its answer and the seconds that it took."""
    clock, got = World(Config(), limits(), model := DspModel(settings), 0), {}
    for index, job in enumerate(jobs):
        clock.run_until(at := index / rate)
        model.serve(
            job, clock, lambda answer, index=index, at=at: got.update({index: (answer, clock.now - at)})
        )
    clock.run_until(float("inf"))
    return [got[index] for index in range(len(jobs))]


def troubled(*, servers=1, transform_workers=None, **spell):
    return DspSettings(
        servers=servers, transform_workers=transform_workers, spells=(Spell(start=0, **spell),)
    )


def test_a_spell_can_meet_the_same_meters_each_time():
    jobs = [Job(meter=str(index % 500)) for index in range(1000)]
    got = [answer for answer, _ in answers(troubled(meters=0.3, status=503, retry_after=7), jobs)]
    assert [answer.status for answer in got[:500]] == [answer.status for answer in got[500:]]
    assert got.count(Answer(503, 0, 7)) == pytest.approx(300, rel=0.2)


def test_a_spell_can_meet_requests_at_random_or_one_sender():
    got = answers(troubled(requests=0.1, status=502, sender="B"), [Job("A"), Job("B")] * 500)
    failed = [sum(answer.status == 502 for answer, _ in got[first::2]) for first in (0, 1)]
    assert failed == [0, pytest.approx(50, rel=0.3)]


def test_one_slow_server_of_four_delays_every_fourth_request():
    got = answers(troubled(servers=4, server=2, speed=0.1), [Job()] * 400)
    assert [all(seconds > 1 for _, seconds in got[200 + first :: 4]) for first in range(4)].count(True) == 1
    assert sum(seconds < 0.1 for _, seconds in got) == 300


def test_a_pause_loses_no_work_and_spares_a_pool_for_transforms():
    got = answers(troubled(transform_workers=2, end=2, paused=True), [Job(), Job(transform=True)])
    assert [seconds for _, seconds in got] == pytest.approx([2.04, 0.04], abs=0.03)


def test_a_short_queue_sheds_with_the_status_that_it_is_given():
    got = answers(DspSettings(shed_after_waiting=6, shed_status=500), [Job()] * 30, rate=10**6)
    assert [answer.status for answer, _ in got] == [200] * 18 + [500] * 12


def test_a_thrashing_dsp_does_less_the_more_that_it_has():
    ends = sorted(seconds for _, seconds in answers(DspSettings(thrashes=True), [Job()] * 2000, rate=10**6))
    assert sum(5 <= end < 15 for end in ends) / 10 == pytest.approx(330 / (1 + 11 / 4), rel=0.05)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("spells = [{ start = 1, paused = true }]", "need an end"),
        ("spells = [{ start = 1, server = 2 }]", "server must be from 1 to 1"),
        ("spells = [{ start = 1, sender = 'Z', status = 200 }]", "sender 'Z' is not in"),
        ("thrashes = true\nservers = 2", "has one server"),
    ],
)
def test_a_dsp_that_cannot_be_modelled_is_explained(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        scenario(tmp_path, "rate = 1", table)


def scenario(folder, flow, dsp=""):
    text = f"seconds = 10\n[[flows]]\nuser = 'B'\nsrvs = ['4.2']\ntested = true\n{flow}\n[dsp]\n{dsp}\n"
    (folder / "own.toml").write_text(text)
    return load_scenario(str(folder / "own.toml"))


def test_a_scenario_can_repeat_a_burst(tmp_path):
    bursts = scenario(tmp_path, "rate = 200\nstart = 1\nend = 1.5\nevery_seconds = 4")
    assert {int(2 * at) / 2 for at, _ in bursts.arrivals(0, 1)} == {1, 5, 9}


def test_a_scenario_can_send_transforms_and_name_a_sender(tmp_path):
    spells = "spells = [{ start = 5, sender = 'B', status = 502 }]"
    row = Simulation(scenario(tmp_path, "rate = 20\ntransform = true", spells), "none", 1).run()
    assert row["refused"] / row["attempts"] == pytest.approx(0.5, abs=0.1)


async def test_the_mock_gives_a_spells_status_and_retry_after():
    model = troubled(status=429, retry_after=7, sender=EUI["A"])
    async with MockDsp(model=model).running(Address("127.0.0.1", 0)) as address:
        got = []
        for user in "AB":
            async with aiohttp.request(
                "POST", f"http://{address}", data=samples.request(EUI[user])
            ) as answer:
                got.append((answer.status, answer.headers.get("Retry-After")))
    assert got == [(429, "7"), (200, None)]


@pytest.mark.slow
def test_the_scenario_with_eighty_users_makes_no_more_top_ups_late_than_the_dsp_fails():
    eighty = load_scenario("eighty-users")
    row = Simulation(eighty, "none", 1).run()
    assert (len({flow.user for flow in eighty.flows}), row["refused"] > 1000) == (80, True)
    assert row["others_priority_late"] < 0.02 * 100 * 8
