"""What is happening and what to do next, most urgent first.

A user is named only for what it is doing itself. It is asked to slow down only if it is over its allocation.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final, NamedTuple, Protocol

from gateway.admission import terms
from gateway.control import Control
from gateway.monthly.months import month_name
from gateway.proxy import OTHERS, outcomes
from gateway.proxy.gate import Gate
from gateway.proxy.replies import Rejection

Rates = Mapping[str, float]
Users = Sequence[Mapping[str, Any]]

_MOST_NAMED: Final = 3
_FLOOD_SHARE: Final = 0.25  # of capacity, in one user's priority requests and transforms
_FAILING_SHARE: Final = 0.05  # as in the alert
_TONES: Final = ("bad", "warning", "good")
# For each rejection that shuts a sender out altogether: who that is, and the way back in.
_LOCK_OUTS: Final = {
    Rejection.UNKNOWN_SENDER.label: (
        "from senders that are not in the portfolio",
        "If an ID is genuine, add it to the portfolio and reload.",
    ),
    Rejection.UNKNOWN_CLIENT.label: (
        "from clients that the gateway does not know",
        "If a client is genuine or has a new certificate, put it in identity.clients and reload.",
    ),
    Rejection.IMPERSONATION.label: (
        "under IDs that their client may not send for",
        "If a sender is genuine, check the portfolio and identity.clients, and reload.",
    ),
}
_AT_A_LIMIT: Final = {
    terms.PRIORITY_CEILING: ("bad", "the ceiling on priority requests", "traffic.priority_ceiling"),
    terms.TRANSFORM_CEILING: ("warning", "the ceiling on transforms", "traffic.transform_ceiling"),
    terms.TOO_MANY_BYTES: ("warning", "the limit on large requests held", "limits.held_bytes_per_user"),
}


class _Advised(Protocol):
    """All that advice is drawn from."""

    gate: Gate
    control: Control
    notices: dict[str, str]


class _Finding(NamedTuple):
    tone: str
    what: str
    next: str
    users: Sequence[str] = ()  # those that it names, for the page to link to
    senders: Sequence[str] = ()


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    *rest, last = [*names[:_MOST_NAMED], f"{more:,} more"] if more > 0 else names
    return f"{', '.join(rest)} and {last}" if rest else last


def _rate(value: float) -> str:
    figure = f"{value:,.0f}" if value >= 1 else f"{value:.1f}"
    return "1 request a second" if figure == "1" else f"{figure} requests a second"


def _refused(users: Users, *reasons: str) -> tuple[float, list[str]]:
    """The rate of refusals for these reasons, and whose they are, the most first."""
    rates = {u["user"]: sum(u["reasons"].get(each, 0) for each in reasons) for u in users if u.get("reasons")}
    return sum(rates.values()), sorted(filter(rates.get, rates), key=lambda name: -rates[name])


def _over(users: Users) -> list[str]:
    return [user["user"] for user in users if user.get("over")]


def _unlimited(user: Mapping[str, Any]) -> float:
    return float(user["priority"] + user.get("exempt", 0))


def _of_priority(service: _Advised, results: Mapping[str, int]) -> Iterator[_Finding]:
    """By what became of them, whatever is believed of the DSP."""
    told = {
        outcomes.LATE: f"took over {service.gate.config.timeouts.late_seconds:g} s",
        outcomes.FAILED: "failed or were refused",
        outcomes.DUIS_ERROR: "got a DUIS error",
    }
    if parts := [f"{results[name]:,} {words}" for name, words in told.items() if results.get(name)]:
        total, lost = sum(results.values()), results[outcomes.LATE] + results[outcomes.FAILED]
        what = f"Of {total:,} priority requests in the last minute, such as top-ups, {_listed(parts)}."
        step = "fairgate trace lists them. If it lasts, raise an incident with whoever runs the DSP."
        yield _Finding("bad" if lost > total * _FAILING_SHARE else "warning", what, step)


def _of_the_dsp(service: _Advised, rates: Rates, users: Users, dsp: Mapping[str, Any]) -> Iterator[_Finding]:
    control = service.control
    if control.dsp_state == "down":
        step = "Raise an incident. Capacity will ramp up by itself afterwards."
        yield _Finding("bad", "The DSP is not answering.", step)
    elif control.dsp_state == "recovering":
        what = f"The DSP is recovering, at {control.share:.0%} of capacity."
        yield _Finding("warning", what, "Let the ramp finish.")
    else:
        yield from _of_a_full_dsp(service, users, dsp)
        if (errors := rates.get("dsp_errors", 0)) >= max(1, rates["admitted"] * _FAILING_SHARE):
            step = "They get a 5xx or no answer. fairgate trace lists them; raise an incident if it lasts."
            yield _Finding("bad", f"The DSP is failing {_rate(errors)}.", step)
        _, alone = _refused(users, terms.DSP_RECOVERING)
        if alone and not (dsp.get("down_seconds") or dsp.get("recovering_seconds")):
            what = f"The DSP has been failing the requests of {_listed(alone)} alone."
            step = "They ramp up again by themselves. fairgate trace --outcome failed lists the failures."
            yield _Finding("warning", what, step, alone)


def _of_a_full_dsp(service: _Advised, users: Users, dsp: Mapping[str, Any]) -> Iterator[_Finding]:
    enforcing, capacity = service.gate.mode == "enforce", dsp.get("capacity")
    refused, _ = _refused(users, terms.DSP_BUSY, terms.TOO_MANY_IN_FLIGHT)
    tone = "bad" if refused or not enforcing else "warning"
    effect = "Nothing is held back in this mode: set it to enforce."
    if enforcing:
        effect = (
            f"That means refusing {_rate(refused)}. " * bool(refused) + "Priority requests still go first."
        )
    flooding = [u["user"] for u in users if _unlimited(u) > service.gate.limits.total * _FLOOD_SHARE]
    if service.control.dsp_state == "slow" or dsp.get("slow_seconds"):
        can_take = f": it can take about {capacity:,} a second" if capacity else ""
        step = f"{effect} If it lasts, raise an incident with whoever runs the DSP."
        yield _Finding(tone, f"The DSP is slow{can_take}.", step)
    elif refused and enforcing and not flooding:
        step = "It is not judged slow. If this lasts, check its latency, turns.window and limits.in_flight."
        yield _Finding("warning", f"Refusing {_rate(refused)} that the DSP has no place for.", step)
    if flooding and (refused or capacity or dsp.get("waited")):
        what = f"Priority requests or transforms from {_listed(flooding)} are filling the DSP."
        step = f"{effect} If they are not genuine, set traffic.priority_ceiling or traffic.transform_ceiling."
        yield _Finding(tone, what, step, flooding)


def _of_traffic(service: _Advised, rates: Rates, users: Users) -> Iterator[_Finding]:
    limits, enforcing = service.gate.limits, service.gate.mode == "enforce"
    refused, breachers = _refused(users, terms.ALLOCATION_EXCEEDED)
    if not enforcing and rates["would_throttle"]:
        what = f"Observe mode would refuse {_rate(rates['would_throttle'])}."
        over = f" Over allocation: {_listed(breachers)}." if breachers else ""
        step = f"The DSP is not protected. Set the mode to enforce if it is struggling.{over}"
        yield _Finding("warning", what, step, breachers)
    elif refused:
        step = f"Ask {_listed(breachers)} to slow down, or set an override. Afterwards, run fairgate report."
        yield _Finding("bad", f"Refusing {_rate(refused)} for exceeding an allocation.", step, breachers)
    elif service.control.dsp_state == "healthy" and rates["demand"] > limits.total * limits.warn_at:
        over_now = _over(users)
        step = (
            f"Warn {_listed(over_now)}, who will be refused first."
            if over_now
            else "Nobody is over their allocation."
        )
        yield _Finding(
            "warning", f"Demand is at {rates['demand'] / limits.total:.0%} of capacity.", step, over_now
        )
    for reason, (tone, limit, setting) in _AT_A_LIMIT.items():
        refused, names = _refused(users, reason)
        if refused and enforcing:
            step = f"They are from {_listed(names)}. If they are genuine, raise {setting} and reload."
            yield _Finding(tone, f"Refusing {_rate(refused)} at {limit}.", step, names)
    if rates["priority"] > limits.total - limits.available:
        step = "It still passes. If one client has run away, set traffic.priority_ceiling."
        yield _Finding("warning", "Priority traffic is past the reserve.", step)


def _of_rejections(rejections: Sequence[Mapping[str, Any]]) -> Iterator[_Finding]:
    for reason in dict.fromkeys(row["reason"] for row in rejections):
        rows = [row for row in rejections if row["reason"] == reason]
        count, priority = (sum(row[name] for row in rows) for name in ("count", "priority"))
        senders = [row["sender"] for row in rows if row["sender"] != OTHERS]
        requests = f"{count:,} request{'s' * (count != 1)}"
        among = f", {priority:,} of them priority" if priority else ""
        most = (
            f"Most are from {senders[0]}."
            if rows[0]["count"] * 2 > count and senders
            else "See the list below."
        )
        most = f"The sender is {senders[0]}." if len(rows) == len(senders) == 1 else most
        if reason in _LOCK_OUTS:
            whose, step = _LOCK_OUTS[reason]
            what = f"Locked out: in the last minute, {requests} came {whose}{among}."
            yield _Finding("bad", what, f"{most} {step}", senders=senders[:1])
        else:
            what = f"Rejected {requests} in the last minute{among}: {rows[0]['meaning']}."
            yield _Finding("bad" if priority else "warning", what, most, senders=senders[:1])


def _of_settings(service: _Advised) -> Iterator[_Finding]:
    control, identity = service.control, service.gate.config.identity
    guarantees, usual = control.guarantees, control.plan.limits
    if identity.source != "request":
        reachable = {user for users in identity.clients.values() for user in users}
        if shut_out := [user for user in guarantees if user not in reachable]:
            what = f"Locked out: no client may send for {_listed(shut_out)}."
            yield _Finding(
                "warning", what, "Add each one's client to identity.clients, and reload.", shut_out
            )
    if (promised := sum(guarantees.values())) > usual.available:
        raised = [user for user, rate in control.overrides.items() if rate > usual.allocations.get(user, 0)]
        what = f"Oversubscribed: {promised:,} a second is allocated, and {usual.available:,} is available."
        step = "If everyone uses theirs, the DSP gets too much. Lift a raise, or cut another user to match."
        yield _Finding("warning", what, step, raised)
    if control.allocation_missing:
        command = f"Run fairgate allocate CONFIG --month {control.month} --publish."
        yield _Finding("warning", f"No allocation is published for {month_name(control.month)}.", command)
    if control.reload_error:
        yield _Finding(
            "warning", "The last reload failed.", f"Put this right and reload: {control.reload_error}"
        )
    if service.gate.mode == "off":
        yield _Finding(
            "warning", "The mode is off: nothing is counted or refused.", "Set it to observe or enforce."
        )
    if faults := service.gate.turns.faults:
        what = f"Learning about the DSP has failed {faults:,} time{'s' * (faults != 1)}, and begun again."
        yield _Finding("warning", what, "Traffic is not affected. Report the log's learning-failed lines.")
    for notice in service.notices.values():
        yield _Finding("warning", notice, "")


def advise(
    service: _Advised,
    rates: Rates,
    users: Users,
    rejections: Sequence[Mapping[str, Any]] = (),
    dsp: Mapping[str, Any] | None = None,
    priority_results: Mapping[str, int] | None = None,
) -> list[dict[str, Any]]:
    """Takes the figures that `Live` gives."""
    findings = [
        *_of_priority(service, priority_results or {}),
        *_of_the_dsp(service, rates, users, dsp or {}),
        *_of_traffic(service, rates, users),
        *_of_rejections(rejections),
        *_of_settings(service),
    ] or [_Finding("good", "All is well.", "Nothing needs doing.")]
    findings.sort(key=lambda finding: _TONES.index(finding.tone))
    return [finding._replace(users=finding.users[:_MOST_NAMED])._asdict() for finding in findings]
