"""The kinds of DSP on a virtual clock.

`python -m tests.support.kinds 100 120 6 [KIND...]` plays those seeds with six users, or with 80.
"""

import functools
import random
import sys

from gateway.config import Config
from gateway.duis import TRANSFORM
from loadtests import driver
from loadtests._dsp_model import DspModel, Job
from loadtests._kinds import EIGHTY, KINDS, SIX, Kind, does_no_harm
from loadtests._virtual import Request, World
from tests.support.weak import play

USERS = {6: SIX, 80: EIGHTY}
FAULTS = {
    "errors": lambda trial, rng: trial.errors(rng.uniform(0.005, 0.03), rng.choice((500, 502, 503))),
    "late meters": lambda trial, rng: trial.late_meters(rng.uniform(0.05, 0.4), rng.uniform(2, 8)),
    "refused meters": lambda trial, rng: trial.refused_meters(rng.uniform(0.05, 0.4)),
    "drift": lambda trial, rng: trial.drift(rng.uniform(0.2, 0.8)),
    "slower": lambda trial, rng: trial.spell(speed=rng.uniform(0.4, 0.9), end=rng.uniform(25, 90)),
    "sheds": lambda trial, rng: trial.sheds(rng.choice((500, 503))),
    **{
        name: lambda trial, _, name=name: getattr(trial, name)()
        for name in ("slow_server", "bursts", "pauses", "flood", "own_pool", "instant_flooder", "thrashes")
    },
}


def mixture(seed):
    """Two or three faults at once. Their names come with it."""
    rng = random.Random(f"mixture {seed}")
    names = rng.sample(sorted(FAULTS), rng.choice((2, 3)))
    if "thrashes" in names:  # which brings its own flood, and which the model cannot join to these
        names = [name for name in names if name not in ("flood", "sheds", "slow_server", "pauses")]

    def make(trial):
        return functools.reduce(lambda trial, name: FAULTS[name](trial, rng), names, trial)

    return names, Kind(make, does_no_harm, 15, 75)


def traffic(trial):
    """Each request is for a meter of its own."""
    users = {sender: user for user, sender in trial.users.senders.items()}
    flows, arrivals = trial.flows(), []
    for number, (at, index) in enumerate(driver.schedule(flows, trial.seconds)):
        flow = flows[index]
        kind = "priority" if flow.srv in ("2.2", "7.4") else "ordinary"
        kind = "exempt" if flow.command_variant == TRANSFORM else kind
        arrivals.append(
            (at, flow.name, Request(users[flow.sender], flow.srv, kind, str(number), sender=flow.sender))
        )
    return arrivals


def world(trial, nodes=1, **sections):
    return World(
        Config.model_validate(sections), trial.users.limits, DspModel(trial.dsp(), trial.seed), nodes
    )


def unaided(trial, arrivals):
    """With no gateway."""
    clock, results = World(Config(), trial.users.limits, dsp := DspModel(trial.dsp(), trial.seed), 0), []

    def done(sent, answer):
        sent.answered, sent.seconds = answer.status == 200, clock.now - sent.at

    for at, name, request in arrivals:
        clock.run_until(at)
        results.append(sent := driver.Sent(name, at))
        dsp.serve(
            Job(request.sender, f"{request.user}:{request.meter}", request.kind == "exempt"),
            clock,
            functools.partial(done, sent),
        )
    clock.run_until(float("inf"))
    return results


def judged(kind, trial, nodes=1):
    """Whether its goal is met, with the scores with a gateway and, if the goal needs it, with none."""
    arrivals = traffic(trial)
    results, without = play(world(trial, nodes), arrivals), functools.cache(lambda: unaided(trial, arrivals))
    compared = (results, without()) if kind.goal is does_no_harm else (results,)
    return kind.goal(trial, kind.start, results, without), *(trial.score(r, kind.start) for r in compared)


def _percents(scores):
    return " | ".join(" ".join(f"{100 * share:.1f}" for share in score) for score in scores)


if __name__ == "__main__":
    first, last, count = map(int, sys.argv[1:4])
    for name in sys.argv[4:] or KINDS:
        runs = {
            seed: judged(KINDS[name], KINDS[name].trial(USERS[count], seed)) for seed in range(first, last)
        }
        columns = list(zip(*(scores for _, *scores in runs.values()), strict=True))
        lowest, mean = (
            _percents(map(sum_up, zip(*column, strict=True)) for column in columns)
            for sum_up in (min, lambda shares: sum(shares) / len(shares))
        )
        met = sum(run[0] for run in runs.values())
        print(f"{name}: met on {met} of {len(runs)}. Mean {mean}. Lowest {lowest}", flush=True)
        for seed, (is_met, *scores) in runs.items():
            if not is_met:
                print(f"  seed {seed}: {_percents(scores)}", flush=True)
