"""Why handshakes fail, and whether the certificates of open connections are still trusted."""

import logging
import ssl
from collections.abc import Iterable
from typing import Final

from gateway.config.tls import trust_of
from gateway.engines._proxy_protocol import BadHeader
from gateway.proxy.gate import Gate
from gateway.proxy.identity import Peer
from gateway.runtime.logs import log

Chain = tuple[bytes, ...]  # of certificates

# By OpenSSL's X509_V_ERR codes.
_BY_CODE: Final = {9: "not-yet-valid", 10: "expired"} | dict.fromkeys(
    (2, 18, 19, 20, 21), "unknown-authority"
)
_BY_REASON: Final = {
    "ALERT": "refused-by-client",
    "HTTP": "not-tls",
    "WRONG_VERSION_NUMBER": "not-tls",
    "PROTOCOL": "no-common-protocol",
    "VERSION_TOO_LOW": "no-common-protocol",
    "NO_SHARED": "no-common-protocol",
}
_CAUSES: Final = (
    *_BY_CODE.values(),
    *_BY_REASON.values(),
    *("revoked", "bad-certificate", "proxy-header", "closed", "timeout", "other"),
)


def _explained(error: Exception) -> tuple[str, str]:
    if isinstance(error, ssl.SSLCertVerificationError):
        return _BY_CODE.get(error.verify_code, "bad-certificate"), error.verify_message
    if isinstance(error, ssl.SSLError):
        reason = getattr(error, "reason", None) or ""
        cause = next((cause for word, cause in _BY_REASON.items() if word in reason), "other")
        return cause, reason.lower().replace("_", " ")
    if isinstance(error, BadHeader):
        return "proxy-header", str(error)
    return "closed", "the client closed the connection; it may not trust the gateway's certificate"


class Handshakes:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self.context: ssl.SSLContext | None = None
        self.failures = dict.fromkeys(_CAUSES, 0)
        self.withdrawals = dict.fromkeys(("expired", "revoked", "unknown-authority"), 0)
        self._last_ends: dict[str, float] = {}

    def failed(self, peer: Peer, error: Exception) -> None:
        self.note(peer, *_explained(error))

    def note(self, peer: Peer, cause: str, detail: str) -> None:
        self.failures[cause] += 1
        log(
            logging.WARNING,
            "handshake-failed",
            ration_by=cause,
            peer=peer.address,
            cause=cause,
            detail=detail,
        )

    def finished(self, peer: Peer, tls: ssl.SSLObject) -> Chain | None:
        """The client's chain, which is empty if it showed no certificate. None if it is not trusted."""
        verified_by, trust = trust_of(tls.context), trust_of(self.context)
        if not (verified_by and trust and (chain := verified_by.chain_of(tls))):
            return ()
        verdict = trust.verdict(chain)
        if fault := verdict.fault_at(self._gate.wall_clock()):
            self.note(peer, fault, f"the certificate with SHA-256 {peer.client}")
            peer.withdraw(fault)
            return None
        if name := self._name(peer):
            self._last_ends[name] = verdict.until
        return chain

    def withdraws(self, peer: Peer, chain: Chain, now: float) -> bool:
        """Whether an open connection has lost its trust. If so, its peer no longer names a client."""
        trust = trust_of(self.context)
        if trust and not peer.withdrawn and (fault := trust.verdict(chain).fault_at(now)):
            self.withdrawals[fault] += 1
            client = self._name(peer) or peer.client
            log(logging.WARNING, "trust-withdrawn", peer=peer.address, client=client, cause=fault)
            peer.withdraw(fault)
        return bool(peer.withdrawn)

    def client_ends(self, open_now: Iterable[tuple[Peer, Chain]]) -> dict[str, float]:
        """By configured name: the soonest among a client's open connections, or else its last."""
        trust, in_use = trust_of(self.context), dict[str, float]()
        for chain, peer in {chain: peer for peer, chain in open_now}.items():
            if trust and (name := self._name(peer)):
                until = trust.verdict(chain).until
                in_use[name] = min(until, in_use.get(name, until))
        configured = {name.strip() for name in self._gate.config.identity.clients}
        return {name: at for name, at in self._last_ends.items() if name in configured} | in_use

    def _name(self, peer: Peer) -> str | None:
        return self._gate.clients.name(peer, []) if self._gate.clients else None
