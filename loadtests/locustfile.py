"""Plays any scenario under Locust. `fairgate loadtest` runs it; nothing else may import it.

One Locust user on each worker starts its share of the jobs on schedule, each in a greenlet of its own,
so arrivals are open-loop. Attempts are reported as POST, and whole jobs as JOB, outside the totals.
"""

import itertools
import json
import os
import re
import ssl
import time
from pathlib import Path
from typing import Any

import gevent  # type: ignore[import-untyped]
from gevent.lock import Semaphore  # type: ignore[import-untyped]
from gevent.pool import Group  # type: ignore[import-untyped]
from locust import FastHttpUser, LoadTestShape, events, task
from locust.runners import WorkerRunner

from gateway.proxy import retry_after
from loadtests import samples
from loadtests.driver import PATH, PATIENCE_SECONDS
from loadtests.lab import Tally, outcome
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
    # The user's folder, only now that Locust has imported our packages and looked for its own settings.
    os.chdir(RUN.get("folder", "."))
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
        began, runner, jobs = max(time.time(), RUN["begins_at"]), self.environment.runner, Group()
        workload = Workload(
            SCENARIO, find_strategy(RUN["strategy"]), RUN["seed"], lambda: time.time() - began
        )
        # The wait for a connection is made here, where it can be seen to put a request behind time.
        self._tally, self._connections = Tally(), Semaphore(self.concurrency)
        try:
            mine = itertools.islice(enumerate(workload), runner.worker_index, None, RUN["workers"])
            for number, (at, flow, job) in mine:
                gevent.sleep(max(0, began + at - time.time()))
                jobs.spawn(self._drive, flow, job, samples.meter(number), began + at)
            jobs.join()
        finally:
            if "tallies" in RUN:
                self._tally.save(Path(RUN["tallies"]), runner.worker_index)
            jobs.kill()
        if isinstance(runner, WorkerRunner):  # or the master might print its table without the last of them
            statistics: dict[str, Any] = {}
            _hooks.report_to_master.fire(client_id=runner.client_id, data=statistics)
            runner.send_message("stats", statistics)
        runner.send_message("finished")
        gevent.sleep(SCENARIO.longest_seconds + 60)  # until the shape ends the test

    def _drive(self, flow: Flow, job: Job, meter: str, began: float) -> None:
        name, due, answer = f"{'tested' if flow.tested else 'other'} {flow.user}", began, None
        try:
            while True:
                if isinstance(wanted := job.send(answer), str):
                    with self._connections:
                        self._tally.step(time.time() - due)
                        answer = self._post(flow, wanted, name, meter)
                    due = time.time()
                else:
                    due += wanted
                    answer = gevent.sleep(max(0, due - time.time()))
        except StopIteration as finished:
            abandoned = finished.value < len(flow.srvs)
        self._tally.job(flow.tested, abandoned)
        # Straight into its row. As a request event it would be added to the totals, and double the rate.
        row = self.environment.stats.get(name, "JOB")
        row.log(round((time.time() - began) * 1000), 0)
        if abandoned:
            row.log_error("abandoned")

    def _post(self, flow: Flow, srv: str, name: str, meter: str) -> Answer:
        body = samples.request(
            SENDERS[flow.user],
            srv,
            counter=next(_counter),
            target=meter,
            command_variant=flow.command_variant,
        ).decode()
        posting: Any = self.client.post(
            PATH,
            data=body,
            name=f"{name} {srv}",
            headers={"Content-Type": "application/xml"},
            catch_response=True,
        )
        with posting as response:
            status, headers = response.status_code, response.headers or {}
            result = outcome(status, headers)
            cause = "" if result == "delivered" else _cause(response, headers)
            if cause:
                response.failure(f"{result}: {cause}")
        self._tally.attempt(flow.tested, result, cause)
        quota = re.search(r"q=(\d+)", headers.get("RateLimit-Policy", ""))
        return Answer(
            status,
            retry_after(headers),
            headers.get("Throttle-Class", ""),
            int(quota[1]) if quota else 0,
            headers.get("Throttle-Warning", ""),
        )


def _cause(response: Any, headers: Any) -> str:
    if not response.status_code:
        return f"no answer ({type(response.error).__name__})"
    reason = re.search(r'"reason": "([\w-]+)"', response.text or "")
    return f"{response.status_code} {headers.get('Throttle-Reason') or (reason[1] if reason else '')}".strip()


class ScenarioShape(LoadTestShape):
    """The flows shape the load. This keeps one sender on each worker until all are done, or time is up."""

    def tick(self) -> tuple[int, float] | None:
        late = time.perf_counter() - self.start_time > SCENARIO.longest_seconds + 10
        over = late or len(_finished) >= RUN["workers"]
        return None if over else (RUN["workers"], RUN["workers"])
