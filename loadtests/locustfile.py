"""Plays any scenario under Locust. `fairgate loadtest` runs it; nothing else may import it.

One Locust user on each worker starts its share of the jobs on schedule, each in a greenlet of its own,
so arrivals are open-loop. Attempts are reported as POST, and whole jobs as JOB.
"""

import itertools
import json
import os
import re
import ssl
import time
from typing import Any

import gevent  # type: ignore[import-untyped]
from locust import FastHttpUser, LoadTestShape, events, task

from loadtests import samples
from loadtests.driver import PATH, PATIENCE_SECONDS
from loadtests.lab.jobs import Job, Workload
from loadtests.lab.scenario import Flow, load_scenario
from loadtests.lab.strategies import Answer, find_strategy

RUN = json.loads(os.environ["FAIRGATE_RUN"])
SCENARIO = load_scenario(RUN["scenario"])
SENDERS = SCENARIO.senders()
_counter = itertools.count(1)
_finished: list[object] = []


def _tls(*_: object, **__: object) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=RUN["ca"] or None)
    if RUN["certificate"]:
        context.load_cert_chain(RUN["certificate"])
    return context


def _listen(environment: Any, **_: object) -> None:
    environment.runner.register_message("finished", lambda msg, **_: _finished.append(msg))


_hooks: Any = events
_hooks.init.add_listener(_listen)
_hooks.test_start.add_listener(lambda **_: _finished.clear())


class Sender(FastHttpUser):
    concurrency = 500
    network_timeout = connection_timeout = PATIENCE_SECONDS
    insecure = False
    ssl_context_factory = staticmethod(_tls)

    @task
    def play(self) -> None:
        began, runner, jobs = max(time.time(), RUN["begins_at"]), self.environment.runner, []
        workload = Workload(
            SCENARIO, find_strategy(RUN["strategy"]), RUN["seed"], lambda: time.time() - began
        )
        try:
            for at, flow, job in itertools.islice(workload, runner.worker_index, None, RUN["workers"]):
                gevent.sleep(max(0, began + at - time.time()))
                jobs.append(gevent.spawn(self._drive, flow, job))
            gevent.joinall(jobs)
        finally:
            gevent.killall(jobs)
        runner.send_message("finished")
        gevent.sleep(SCENARIO.longest_seconds + 60)  # until the shape ends the test

    def _drive(self, flow: Flow, job: Job) -> None:
        name, began, answer = f"{'tested' if flow.tested else 'other'} {flow.user}", time.time(), None
        try:
            while True:
                wanted = job.send(answer)
                answer = self._post(flow, wanted, name) if isinstance(wanted, str) else gevent.sleep(wanted)
        except StopIteration as finished:
            error = None if finished.value == len(flow.srvs) else Exception("abandoned")
        took = (time.time() - began) * 1000
        self.environment.events.request.fire(
            request_type="JOB", name=name, response_time=took, response_length=0, exception=error
        )

    def _post(self, flow: Flow, srv: str, name: str) -> Answer:
        body = samples.request(SENDERS[flow.user], srv, counter=next(_counter)).decode()
        response = self.client.post(
            PATH, data=body, name=f"{name} {srv}", headers={"Content-Type": "application/xml"}
        )
        headers: Any = response.headers or {}
        quota, wait = (
            re.search(r"q=(\d+)", headers.get("RateLimit-Policy", "")),
            headers.get("Retry-After", ""),
        )
        return Answer(
            response.status_code,
            int(wait) if wait.isdigit() else 0,
            headers.get("Throttle-Class", ""),
            int(quota[1]) if quota else 0,
            headers.get("Throttle-Warning", ""),
        )


class ScenarioShape(LoadTestShape):
    """The flows shape the load. This keeps one sender on each worker until all are done, or time is up."""

    def tick(self) -> tuple[int, float] | None:
        late = time.perf_counter() - self.start_time > SCENARIO.longest_seconds + 10
        over = late or len(_finished) >= RUN["workers"]
        return None if over else (RUN["workers"], RUN["workers"])
