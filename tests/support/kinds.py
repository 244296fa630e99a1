"""The kinds of DSP on a virtual clock.

`python -m tests.support.kinds 100 120 6 [KIND...]` plays those seeds with six users, or with 80. Beside the
names in `KINDS` there are "mixtures", and "an hour of 502s", whose share rises with the seed from 0.5% to 3%.
"""

import functools
import math
import random
import sys

from gateway.config import Config
from gateway.duis import TRANSFORM
from loadtests import driver
from loadtests._dsp_model import DspModel, Job
from loadtests._kinds import EIGHTY, KINDS, SIX, TOP_UPS, Kind, does_no_harm, is_in_time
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


def does_no_harm_but_by_chance(trial, start, results, unaided):
    """One request that is refused or delayed changes which server, and how much work, every later one gets.

    So of those that fare differently with no gateway, as many do better as do worse, give or take.
    """
    inside = {id(sent) for sent in trial.inside_allocations(results)}
    pairs = [pair for pair in zip(results, unaided(), strict=True) if pair[0].at >= start]
    for margin, is_one in ((0.01, lambda s: s.flow == TOP_UPS), (0.02, lambda s: id(s) in inside)):
        changes = [is_in_time(ours) - is_in_time(theirs) for ours, theirs in pairs if is_one(ours)]
        lost, gained = changes.count(-1), changes.count(1)
        if lost - gained > margin * len(changes) + 2 * math.sqrt(2 * gained):
            return False
    return True


def mixture(seed):
    """Two or three faults at once. Their names come with it."""
    rng = random.Random(f"mixture {seed}")
    names = rng.sample(sorted(FAULTS), rng.choice((2, 3)))
    if "thrashes" in names:  # which brings its own flood, and which the model cannot join to these
        names = [name for name in names if name not in ("flood", "sheds", "slow_server", "pauses")]

    def make(trial):
        return functools.reduce(lambda trial, name: FAULTS[name](trial, rng), names, trial)

    return names, Kind(make, does_no_harm_but_by_chance, 15, 75)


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
    return sorted(arrivals)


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
    compared = (results, without()) if kind.goal in (does_no_harm, does_no_harm_but_by_chance) else (results,)
    return kind.goal(trial, kind.start, results, without), *(trial.score(r, kind.start) for r in compared)


def _kind(name, seed, part):
    if name == "an hour of 502s":
        return Kind(lambda trial: trial.errors(0.005 + 0.025 * part), does_no_harm, 15, 3615)
    return mixture(seed)[1] if name == "mixtures" else KINDS[name]


def _percents(scores):
    return " | ".join(" ".join(f"{100 * share:.1f}" for share in score) for score in scores)


if __name__ == "__main__":
    first, last, count = map(int, sys.argv[1:4])
    for name in sys.argv[4:] or KINDS:
        kinds = {
            seed: _kind(name, seed, (seed - first) / max(1, last - first - 1)) for seed in range(first, last)
        }
        runs = {seed: judged(kind, kind.trial(USERS[count], seed)) for seed, kind in kinds.items()}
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
