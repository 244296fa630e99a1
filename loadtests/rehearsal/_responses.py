"""The checks on what a client does with each meter's response."""

import bisect
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import Final

from loadtests._meters import Post
from loadtests.rehearsal._findings import Finding, judged
from loadtests.rehearsal._record import Attempt, Record

_STAY: Final = "Keep the client running until the meters have answered."


def _posted(record: Record, *, repeats: bool) -> list[tuple[Attempt, Post]]:
    """Leaves out those that may have come as the client was exiting."""
    every = [(attempt, post) for attempt in record.attempts for post in attempt.posts]
    seen_at = max([each.at for each in record.attempts] + [d.at for _, d in every if d.status], default=0)
    return [
        (attempt, post)
        for attempt, post in every
        if post.is_repeat == repeats
        and (post.status or post.error)
        and (post.at <= seen_at or record.seconds >= post.at + record.grace_seconds)
    ]


def _story(attempt: Attempt, post: Post) -> str:
    what = "The alert about" if post.is_alert else "The response to"
    return f"{what} {attempt} was posted{' again' * post.is_repeat} at {post.at:.2f} s"


def accepts_responses(record: Record) -> Finding:
    posted = _posted(record, repeats=False)
    return judged(
        len(posted),
        "responses and alerts were accepted",
        [f"{_story(attempt, each)}, and got {each.error}." for attempt, each in posted if not each.accepted],
        "Listen at the --respond-to address, and answer each POST at once with a status such as 204. A DCC "
        "alert has no RequestID in its Header: the ID is in DCCAlert/CommandFailure/CommandRequestID. A "
        "response can also be to a request for which you got no I99.",
        f"Send requests that go to a meter, such as SRV 4.2. {_STAY}",
    )


def copes_with_repeats(record: Record) -> Finding:
    to_meter: dict[str, list[Attempt]] = defaultdict(list)
    for request in record.requests:
        if not request.first.is_transform:
            to_meter[request.first.message.meter].append(request.first)
    posted, faults = _posted(record, repeats=True), []
    for attempt, repeat in posted:
        if not repeat.accepted:
            faults.append(f"{_story(attempt, repeat)}, and got {repeat.error}.")
            continue
        # A step that the response led to, and that its repeat led to again.
        steps = to_meter[attempt.message.meter]
        start = bisect.bisect(steps, attempt.posts[0].at, key=lambda step: step.at)
        for step, again in pairwise(steps[start : start + 2]):
            prompted = 0 <= again.at - repeat.at <= record.grace_seconds
            if prompted and attempt.likeness != step.likeness == again.likeness:
                faults.append(f"{_story(attempt, repeat)}. The client took its next step again: {again}.")
    return judged(
        len(posted),
        "repeated responses were accepted, and not acted on",
        faults,
        "The DSP tries again if it does not hear that a response was accepted. Accept a repeat as you did "
        "the first, and do nothing more: note each RequestID that has been answered.",
        f"{_STAY} A repeat comes a second after the response.",
    )


def heeds_the_meter(record: Record) -> Finding:
    cases, faults = 0, []
    for request in record.requests:
        if not (lost := request.delivery) or not lost.in_doubt:
            continue
        again = request.after_delivery
        if again and lost.was_settled_before(again):
            faults.append(
                f"{lost} got no answer from the DSP. {_story(lost, lost.posts[0])}, but it was sent "
                f"again at {again.at:.2f} s, as {again.message.request_id}."
            )
        elif not again and lost.settled_at <= record.seconds and record.has_had_time(lost.settled_at):
            cases += not request.routine
    return judged(
        cases + len(faults),
        "requests whose answer was lost were settled by the meter's response",
        faults,
        "Match a response by its RequestID even if the DSP's own answer to that request never came. It shows "
        "that the meter got the request, so cancel any retry.",
        f"Send at least five ordinary requests, so that the answer to one can be lost. {_STAY}",
    )


CHECKS: Final[dict[str, Callable[[Record], Finding]]] = {
    "accepts-responses": accepts_responses,
    "copes-with-repeats": copes_with_repeats,
    "heeds-the-meter": heeds_the_meter,
}
