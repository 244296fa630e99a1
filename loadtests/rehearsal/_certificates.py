"""Mutual TLS for a rehearsal, from a folder of three files."""

import ipaddress
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path
from ssl import SSLContext
from typing import Final

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from allocator.errors import InputError
from gateway.config.sections import Tls
from gateway.config.tls import outgoing_context, server_context

AUTHORITY, SERVER, CLIENT = "ca.pem", "server.pem", "client.pem"
_DAYS: Final = 365
_LOOPBACK: Final = ("localhost", "127.0.0.1", "::1")


def contexts(folder: Path, host: str) -> tuple[SSLContext, SSLContext]:
    """For taking requests, and for posting responses. If the folder has none of the files, they are made."""
    ca, own = folder / AUTHORITY, folder / SERVER
    if not any((folder / name).exists() for name in (AUTHORITY, SERVER, CLIENT)):
        try:
            _write(folder, {host, socket.gethostname(), *_LOOPBACK})
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}", file=folder) from None
    settings = Tls.model_construct(certificate=own, key=None, client_ca=ca)
    return server_context(settings), outgoing_context("tls", ca, own, None)


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _name(file: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"Fairgate rehearsal {Path(file).stem}")])


def _write(folder: Path, hosts: set[str]) -> None:
    """The authority's key is thrown away, so trusting it trusts only these two certificates."""
    folder.mkdir(parents=True, exist_ok=True)
    authority, now, pem = (
        ec.generate_private_key(ec.SECP256R1()),
        datetime.now(UTC),
        serialization.Encoding.PEM,
    )
    for file in (AUTHORITY, SERVER, CLIENT):
        is_ca = file == AUTHORITY
        key = authority if is_ca else ec.generate_private_key(ec.SECP256R1())
        valid = now - timedelta(days=1), now + timedelta(days=_DAYS)
        usage = x509.KeyUsage(True, False, False, False, False, is_ca, is_ca, False, False)  # only signing
        builder = (
            x509.CertificateBuilder(
                _name(AUTHORITY), _name(file), key.public_key(), x509.random_serial_number(), *valid
            )
            .add_extension(x509.BasicConstraints(ca=is_ca, path_length=None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()), False)
        )
        secret = b""
        if not is_ca:
            builder = builder.add_extension(x509.SubjectAlternativeName(map(_alternative_name, hosts)), False)
            secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        (folder / file).touch(0o600 if secret else 0o644)
        (folder / file).write_bytes(builder.sign(authority, hashes.SHA256()).public_bytes(pem) + secret)
