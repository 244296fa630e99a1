"""The notice that tells each user its own allocation, and nothing from which to work out another's."""

import hashlib
import re
import secrets
import shutil
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path

from allocator.portfolio import Party
from gateway.monthly._publication import Publication
from gateway.monthly.months import month_name, uk_time

_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def notices_folder(directory: Path, publication: Publication) -> Path:
    return directory / "notices" / publication.month / f"revision-{publication.revision}"


def write_notices(
    directory: Path, publication: Publication, before: Publication | None, replaced: Publication | None
) -> None:
    """Write all of a revision's notices or none. A user who has dropped out is told so.

    `before` is in force in the month before, and `replaced` is the revision that this one corrects.
    """
    parties: defaultdict[str, list[Party]] = defaultdict(list)
    for party in publication.parties:
        parties[party.user].append(party)
    users = {user for each in (publication, replaced or before) if each for user in each.allocations}
    folder = notices_folder(directory, publication)
    staging = folder.with_name(f".{secrets.token_hex(8)}.tmp")
    staging.mkdir(parents=True)
    try:
        for user, name in file_names(users).items():
            (staging / name).write_text(_notice(user, parties[user], publication, before, replaced), "utf-8")
        if folder.exists():
            # Left by a publication that never reached the store. Kept, as they may have been sent.
            folder.rename(folder.with_name(f"withdrawn-{publication.revision}-{secrets.token_hex(4)}"))
        staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def file_names(users: Collection[str]) -> dict[str, str]:
    """A file name for each user that is safe and distinct on any file system."""
    stems = {user: re.sub(r"[^A-Za-z0-9_]+", "-", user)[:60].strip("-") or "user" for user in users}
    uses = Counter(stem.lower() for stem in stems.values())
    names = {}
    for user, stem in stems.items():
        is_own = (
            stem == user.replace(" ", "-") and uses[stem.lower()] == 1 and not _WINDOWS_DEVICE.fullmatch(stem)
        )
        # No stem holds two hyphens in a row, so a name with a digest cannot meet one without.
        names[user] = (
            f"{stem}.txt" if is_own else f"{stem}--{hashlib.sha256(user.encode()).hexdigest()[:12]}.txt"
        )
    return names


def notice_of(user: str, publication: Publication, before: Publication | None) -> str:
    parties = [party for party in publication.parties if party.user == user]
    return _notice(user, parties, publication, before, None)


def _rate(allocation: int | None) -> str:
    return "none" if allocation is None else f"{allocation:,} request{'s' * (allocation != 1)} a second"


def _notice(
    user: str,
    parties: list[Party],
    publication: Publication,
    before: Publication | None,
    replaced: Publication | None,
) -> str:
    # Total capacity and the user's percentage are left out: between two users, either gives the other away.
    lines = [
        f"Allocation notice for {month_name(publication.month)}",
        "",
        f"User:          {user}",
        f"Allocation:    {_rate(publication.allocations.get(user))}",
    ]
    if before:
        lines.append(f"Month before:  {_rate(before.allocations.get(user))}")
    correction = f", correcting {_rate(replaced.allocations.get(user))}" if replaced else ""
    lines += [
        f"Month:         {publication.month}, from midnight UK time at the start of the first day",
        f"Revision:      {publication.revision}{correction}",
        f"Published:     {uk_time(publication.published_at)}",
        "",
    ]
    if not parties:
        return "\n".join([*lines, "The portfolio for this month does not list you.", ""])
    lines.append("It is worked out from these entries. If one is wrong, tell the gateway's operator.")
    for party in parties:
        lines.append(
            f"  {f'{party.party_id} {party.role}'.strip()}: {party.meters:,} meters, "
            f"{float(party.prepay_share * 100):g}% prepayment, {float(party.monthly_growth * 100):g}% growth"
        )
    lines += [
        "",
        "Ordinary requests within the allocation are guaranteed. Priority requests and transforms",
        "do not use it. If the DSP's capacity changes during the month, the allocation is rescaled.",
        "",
    ]
    return "\n".join(lines)
