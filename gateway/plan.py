"""What is in force: who may send, with what allocation, and which SRVs have priority."""

import hashlib
import ssl
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from allocator.errors import InputError
from allocator.fairshare import allocate, weigh
from allocator.portfolio import Party, read_portfolio
from gateway import tls
from gateway.admission import Limits
from gateway.config import Config, load_config
from gateway.priority import read_priority_list
from gateway.publications import Publication
from gateway.settings import read_secret


@dataclass(frozen=True, repr=False)
class Files:
    """A configuration and everything that it names, read and checked together."""

    config: Config
    parties: Sequence[Party]
    weights: Mapping[str, Fraction]
    priority: Mapping[str, str]
    token: str | None
    server_tls: ssl.SSLContext | None
    upstream_tls: ssl.SSLContext | None
    certificates: Mapping[str, str]  # a digest of each file, so that the audit log shows a renewal


def _read_files(path: Path) -> Files:
    config = load_config(path)
    parties = read_portfolio(config.allocation.portfolio)
    token = read_secret(config.operator.token_file, config.operator.token_env)
    if token is None and not config.listen.operator.is_loopback:
        raise InputError(
            f"listen.operator = {config.listen.operator} is beyond loopback, so it needs a token: "
            f"set the environment variable {config.operator.token_env}, or operator.token_file",
            file=path,
        )
    certificates = [config.upstream.ca, config.upstream.certificate]
    if config.tls:
        certificates += [config.tls.certificate, config.tls.client_ca]
    return Files(
        config,
        parties,
        weigh(parties, config.allocation),
        read_priority_list(config.traffic.priority_list),
        token,
        tls.server_context(config.tls) if config.tls else None,
        tls.client_context(config.upstream),
        {str(file): hashlib.sha256(file.read_bytes()).hexdigest()[:16] for file in certificates if file},
    )


@dataclass(frozen=True)
class Plan:
    senders: Mapping[str, str]  # the user of each EUI-64
    priority: Mapping[str, str]  # the reason for each priority SRV
    limits: Limits  # before overrides and recovery
    publication: Publication | None


def make_plan(files: Files, publication: Publication | None) -> Plan:
    """The portfolio says who may send. A publication, where there is one, says how much.

    A user who has joined since it was published gets the minimum. One who has since left the portfolio,
    which may already be next month's, keeps what it was promised.
    """
    config, weights = files.config, files.weights
    parties: Iterable[Party] = files.parties
    if publication:
        weights = dict.fromkeys(files.weights, Fraction(0)) | publication.weights
        parties = [*(party for party in publication.parties if party.user not in files.weights), *parties]
    traffic, available = config.traffic, config.capacity.available
    limits = Limits(
        config.capacity.total,
        available,
        allocate(weights, available),
        traffic.borrowing,
        traffic.warn_at,
        traffic.max_retry_after_seconds,
    )
    return Plan(
        {eui: party.user for party in parties for eui in party.eui64s}, files.priority, limits, publication
    )


def load(path: Path, publication_for: Callable[[Config], Publication | None]) -> tuple[Files, Plan]:
    """Everything needed to start or reload, or an InputError."""
    files = _read_files(path)
    plan = make_plan(files, publication_for(files.config))
    for client, users in files.config.identity.clients.items():
        for user in users:
            if user not in plan.limits.allocations:
                cause = f"identity.clients: {client!r} sends for {user!r}, who is not in the portfolio"
                raise InputError(cause, file=path)
    return files, plan
