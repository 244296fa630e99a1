"""The cases and the kinds of weak DSP in real time, over real sockets, beside HAProxy and no gateway."""

import contextlib
import gc
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import Connection

from gateway import process
from gateway.runtime.addresses import Address
from loadtests import storm
from loadtests._dsp_model import DspSettings
from loadtests._kinds import KINDS, MIXED, SIX
from loadtests._weak_cases import CASES, MODEST, Case, score
from loadtests.bench import servers
from loadtests.bench.servers import Running, Server
from loadtests.driver import Sent, drive
from loadtests.mock_dsp import MockDsp

COLUMNS = (
    *("case", "proxy", "top-ups %", "in allocation %", "answers a second", "possible"),
    *("top-ups late before", "others missed before", "slowest top-up s"),
)
KIND_COLUMNS = ("kind", "Fairgate", "no gateway", "HAProxy", "goal")
_CONNECTIONS = 6000  # a flood may have thousands waiting, at the gateway or at the DSP
_LONGEST_SECONDS = 75  # when the drift is at its worst
_ON_THREE = "mixed, on three"
_KINDS = {**KINDS, _ON_THREE: MIXED}
_PLAYS_AT_ONCE = 5
# Tuned by hand to this DSP, with top-ups and supply checks first, and the same wait as ours.
_HAPROXY = f"""  timeout queue 500ms
  http-request set-priority-class int(-1) if {{ hdr(x-user) {storm.PRIORITY} }}
  http-request set-priority-class int(-1) if {{ req.body -m sub Variant>7.4< }}
  option http-buffer-request
  http-reuse always
  server dsp %s maxconn %d"""


def _serve(settings: DspSettings, pipe: Connection) -> None:
    async def run() -> None:
        stop = process.stop_signal()
        async with MockDsp(model=settings).running(Address("127.0.0.1", 0)) as address:
            pipe.send(address)
            await stop.wait()

    process.run(run())


@contextlib.contextmanager
def _dsp(settings: DspSettings) -> Iterator[Server]:
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=_serve, args=(settings, theirs))
    child.start()
    try:
        yield Server(ours.recv(), child.pid or 0)
    finally:
        child.kill()
        child.join()


def _haproxy(dsp: Server, at_once: int) -> Running:
    return servers._haproxy(servers.PROXY_CORE, "http", _HAPROXY % (dsp.address, at_once))


def _play(case: Case, start: Callable[[Server], Running], count: int) -> list[Sent]:
    with contextlib.ExitStack() as stack:
        dsp = stack.enter_context(_dsp(case.dsp))
        addresses = [stack.enter_context(start(dsp)).address for _ in range(count)]
        time.sleep(1 if count == 1 else 4)  # until they have counted each other
        gc.disable()
        stack.callback(gc.enable)
        seconds = case.judged[1]
        return process.run(
            drive(case.flows, addresses, seconds, own_meters=True, most_connections=_CONNECTIONS)
        )


def _cluster(redis: Server, prefix: str) -> str:
    return f'cluster = {{ redis_url = "redis://{redis.address}", prefix = "{prefix}" }}'


def cases(redis: Server) -> Iterator[list[object]]:
    more = _cluster(redis, "weak")
    proxies: dict[str, tuple[Callable[[Server], Running], int]] = {
        "Fairgate": (lambda dsp: servers.fairgate(dsp, 300), 1),
        "HAProxy": (lambda dsp: _haproxy(dsp, 16), 1),
    }
    for_slow = {
        "Fairgate, aiohttp": (lambda dsp: servers.fairgate(dsp, 300, engine="aiohttp"), 1),
        "Fairgate, three": (lambda dsp: servers.fairgate(dsp, 300, more=more), 3),
        "Fairgate, turns off": (lambda dsp: servers.fairgate(dsp, 300, more="turns.enabled = false"), 1),
    }
    for name, case in CASES.items():
        for proxy, (start, count) in (proxies | for_slow if name == "slow" else proxies).items():
            results = _play(case, start, count)
            got = score(results, *case.judged)
            missed = [
                s.flow for s in results if s.at < case.judged[0] and not (s.answered and s.seconds <= 1)
            ]
            slowest = max(s.seconds for s in results if s.flow == storm.PRIORITY)
            yield [
                *(name, proxy, round(100 * got.top_ups, 1), round(100 * got.in_allocation, 1)),
                *(round(got.answers_per_second), case.possible, missed.count(storm.PRIORITY)),
                *(sum(map(missed.count, MODEST)), round(slowest, 2)),
            ]


def _play_kind(name: str, proxy: str, seed: int, redis: Server) -> list[Sent]:
    trial, count = _KINDS[name].trial(SIX, seed, _LONGEST_SECONDS), 3 if name == _ON_THREE else 1
    more = _cluster(redis, "kinds") if count > 1 else ""
    starts: dict[str, Callable[[Server], Running]] = {
        "Fairgate": lambda dsp: servers.fairgate(dsp, SIX.limits.total, more=more),
        "no gateway": contextlib.nullcontext,
        "HAProxy": lambda dsp: _haproxy(dsp, 30),  # its 13 workers, 10 on the network, and a short queue
    }
    case = Case(trial.dsp(), (0, trial.seconds), tuple(trial.flows()))
    return _play(case, starts[proxy], count if proxy == "Fairgate" else 1)


def kinds(redis: Server, seed: int = 2) -> Iterator[list[object]]:
    """Each cell has the percentages in time: top-ups, then requests inside allocations, then transforms."""
    with ProcessPoolExecutor(_PLAYS_AT_ONCE, multiprocessing.get_context("fork")) as pool:
        proxies = KIND_COLUMNS[1:-1]
        by_kind = {n: [pool.submit(_play_kind, n, proxy, seed, redis) for proxy in proxies] for n in _KINDS}
        for name, plays in by_kind.items():
            trial = (kind := _KINDS[name]).trial(SIX, seed, _LONGEST_SECONDS)
            scores = (trial.score(play.result(), kind.start) for play in plays)
            cells = [", ".join(f"{100 * share:.1f}" for share in score) for score in scores]
            is_met = kind.goal(trial, kind.start, plays[0].result(), plays[1].result)
            yield [name, *cells, "met" if is_met else "MISSED"]
