"""Any scenario under Locust. `fairgate locust` runs this file, and nothing imports it: gevent patches on import.

One Locust user in each process starts that process's share of the jobs on time, whatever became of the
earlier ones. So arrivals are open-loop, and the scenario gives the load its shape.
"""

import itertools
import json
import re
import ssl
import time
from typing import Any
from urllib.parse import urlsplit

import gevent  # type: ignore[import-untyped]
from gevent.pool import Group  # type: ignore[import-untyped]
from locust import FastHttpUser, LoadTestShape, events, task
from locust.runners import WorkerRunner

from allocator.files import write_file
from gateway.addresses import Address
from gateway.admission.terms import THROTTLED
from loadtests import samples
from loadtests.lab.jobs import NO_ANSWER, Clients
from loadtests.lab.results import Result
from loadtests.lab.scenario import load_scenario
from loadtests.lab.strategies import Answer, find_strategy

_finished: list[dict[str, Any]] = []  # each process's counts


def _add_options(parser: Any) -> None:
    parser.add_argument("--scenario", default="normal-day", include_in_web_ui=False)
    parser.add_argument("--strategy", default="retry-after", include_in_web_ui=False)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--shares", type=int, default=1, include_in_web_ui=False, help="Number of workers")
    parser.add_argument("--allow-remote", action="store_true", include_in_web_ui=False)
    for name in ("--client-certificate", "--client-key", "--server-ca", "--result-file"):
        parser.add_argument(name, default="", include_in_web_ui=False)


def _listen(environment: Any, **_: Any) -> None:
    if environment.runner and not isinstance(environment.runner, WorkerRunner):
        environment.runner.register_message("finished", lambda msg, **_: _finished.append(msg.data))


events.init_command_line_parser.add_listener(_add_options)  # type: ignore[no-untyped-call]
events.init.add_listener(_listen)  # type: ignore[no-untyped-call]
events.test_start.add_listener(lambda **_: _finished.clear())  # type: ignore[no-untyped-call]


def _number(pattern: str, text: str | None) -> int:
    return int(found[1]) if (found := re.search(pattern, text or "")) else 0


class Sender(FastHttpUser):
    concurrency = 500

    def __init__(self, environment: Any) -> None:
        options = self._options = environment.parsed_options
        if not (options.allow_remote or Address(urlsplit(self.host or "").hostname or "", 0).is_loopback):
            raise ValueError("a target beyond loopback needs --allow-remote")

        def context(**_: Any) -> ssl.SSLContext:
            tls = ssl.create_default_context(cafile=options.server_ca or None)
            if options.client_certificate:
                tls.load_cert_chain(options.client_certificate, options.client_key or None)
            return tls

        self.ssl_context_factory, self.insecure = context, False
        super().__init__(environment)
        self._scenario, self._jobs, self._counter = (
            load_scenario(options.scenario),
            Group(),
            itertools.count(1),
        )
        self._senders = {user: eui for eui, user in self._scenario.plan.senders.items()}
        self._clients = Clients(self._scenario.script, find_strategy(options.strategy), options.seed)
        self._began = time.monotonic()

    def _now(self) -> float:
        return time.monotonic() - self._began

    @task
    def play(self) -> None:
        runner, options = self.environment.runner, self._options
        share = getattr(runner, "worker_index", 0) % options.shares
        arrivals = self._scenario.script.arrivals(options.seed)
        for at, flow in itertools.islice(arrivals, share, None, options.shares):
            gevent.sleep(max(0, at - self._now()))
            self._jobs.spawn(self._run, flow)
        self._jobs.join()
        runner.send_message("finished", json.loads(json.dumps(self._clients.result, default=vars)))
        while True:
            gevent.sleep(60)

    def on_stop(self) -> None:
        self._jobs.kill()

    def _run(self, index: int) -> None:
        flow, began = self._scenario.script.flow[index], self._now()
        job = self._clients.job(index, began)
        try:
            step = next(job)
            while True:
                answer = NO_ANSWER
                if isinstance(step, str):
                    answer = self._send(flow.user, step)
                else:
                    gevent.sleep(step)
                step = job.send((self._now(), answer))
        except StopIteration as end:
            self.environment.events.request.fire(
                request_type="JOB",
                name=f"{flow.user} {' '.join(flow.steps)}",
                response_time=(self._now() - began) * 1000,
                response_length=0,
                exception=None if end.value else "abandoned",
            )

    def _send(self, user: str, srv: str) -> Answer:
        body = samples.request(self._senders[user], srv, counter=next(self._counter))
        response = self.client.post(
            "",
            data=body,
            name=f"{user} {srv}",
            headers={"Content-Type": "application/xml"},
            allow_redirects=False,
        )
        if not response.status_code:
            return NO_ANSWER
        headers: Any = response.headers
        return Answer(
            response.status_code,
            THROTTLED if headers.get("Throttle-Reason") else headers.get("Throttle-Class") or "",
            _number(r";q=(\d+)", headers.get("RateLimit-Policy")),
            _number(r";r=(\d+)", headers.get("RateLimit")),
            headers.get("Throttle-Warning") or "",
            _number(r"^(\d+)$", headers.get("Retry-After")),
        )


class UntilDrained(LoadTestShape):
    """One user for each process, until all of them have finished or every job must have run out of time."""

    _limit = 0.0

    def tick(self) -> tuple[int, float] | None:
        runner: Any = self.runner
        options = runner.environment.parsed_options
        self._limit = self._limit or load_scenario(options.scenario).script.longest_seconds + 60
        if len(_finished) < options.shares:
            return (options.shares, options.shares) if self.get_run_time() < self._limit else None  # type: ignore[no-untyped-call]
        if options.result_file:
            result = Result()
            for counts in _finished:
                result.tested.add(counts["tested"])
                result.others.add(counts["others"])
            write_file(options.result_file, json.dumps(result, default=vars))
        return None
