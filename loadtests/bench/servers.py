"""Starts each server of the benchmark on a chosen core and a free loopback port, and stops it again."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import trustme

from gateway import BUILD_SETTING
from gateway.config.shipped import SHIPPED
from gateway.runtime.addresses import Address
from loadtests import samples, storm

PROXY_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
UNLIMITED = 10_000_000
_LOGGED = "$msec $remote_addr $http_x_user $http_traceparent $status $request_time $upstream_response_time"


def _cpu_seconds(stat: str) -> float:
    fields = Path(stat).read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Server(NamedTuple):
    address: Address
    pid: int

    def cpu_seconds(self) -> float:
        return _cpu_seconds(f"/proc/{self.pid}/stat")

    def _loop_seconds(self) -> float:
        return _cpu_seconds(f"/proc/{self.pid}/task/{self.pid}/stat")

    def megabytes(self) -> float:
        return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


Running = contextlib.AbstractContextManager[Server]


def eui(index: int) -> str:
    return index.to_bytes(8).hex("-").upper()


@contextlib.contextmanager
def _started(core: int, command: list[str], files: dict[str, str]) -> Iterator[Server]:
    """PORT in the command or a file stands for the port, and FOLDER for where the files are."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = Address(*free.getsockname())
    with tempfile.TemporaryDirectory() as folder:

        def filled(text: str) -> str:
            return text.replace("PORT", str(address.port)).replace("FOLDER", folder)

        for name, text in files.items():
            Path(folder, name).write_text(filled(text))
        with Path(folder, "log").open("w+") as log:
            pinned = ["taskset", "-c", str(core), *map(filled, command)]
            process = subprocess.Popen(pinned, cwd=folder, stdout=log, stderr=log)
            try:
                for _ in range(600):
                    with contextlib.suppress(OSError), socket.create_connection(address):
                        break
                    if process.poll() is not None:
                        raise RuntimeError(f"{command[0]} did not start: {Path(log.name).read_text()}")
                    time.sleep(0.05)
                yield Server(address, process.pid)
            finally:
                process.kill()
                process.wait()


def write_certificates(folder: Path) -> Path:
    """RSA-2048. `own.pem` serves for the proxy, the DSP and the load, and `top-ups.pem` is user A's."""
    ca = trustme.CA(key_type=trustme.KeyType.RSA)
    ca.cert_pem.write_to_path(str(folder / "ca.pem"))
    for file, names in {"own.pem": ("bench", "127.0.0.1"), "top-ups.pem": ("top-ups",)}.items():
        certificate = ca.issue_cert(*names, key_type=trustme.KeyType.RSA)
        certificate.private_key_and_cert_chain_pem.write_to_path(str(folder / file))
    return folder


def _listen(certificates: Path | None) -> str:
    if not certificates:
        return "listen 127.0.0.1:PORT backlog=4096;"
    own = certificates / "own.pem"
    return f"""listen 127.0.0.1:PORT backlog=4096 ssl; ssl_protocols TLSv1.3; ssl_certificate {own};
ssl_certificate_key {own}; ssl_verify_client on; ssl_client_certificate {certificates / "ca.pem"};"""


def _nginx(core: int, http: str) -> Running:
    config = f"""daemon off; master_process off; pid FOLDER/pid; error_log /dev/null crit;
events {{ worker_connections 8192; }}
http {{ access_log off; keepalive_requests 100000000; {http} }}"""
    return _started(core, ["nginx", "-e", "stderr", "-c", "FOLDER/nginx.conf"], {"nginx.conf": config})


def dsp(certificates: Path | None = None) -> Running:
    answer = samples.response(f"{samples.METER}:{samples.METER}:1", "4.2").decode()
    echo = "add_header traceparent $http_traceparent"
    return _nginx(LOAD_CORE, f"server {{ {_listen(certificates)} {echo}; return 200 '{answer}'; }}")


def nginx(
    to: Server,
    rates: dict[str, int],
    certificates: Path | None = None,
    *,
    log: bool = False,
    both_sides: bool = False,
) -> Running:
    """`limit_req` for each value of X-User, or under "" for all together. Priority is let past."""
    zones = limits = ""
    for index, (user, rate) in enumerate(rates.items()):
        keys = f'{user} x; default "";' if user else f'{storm.PRIORITY} ""; default x;'
        zones += f"map $http_x_user $k{index} {{ {keys} }}"
        zones += f"limit_req_zone $k{index} zone=z{index}:1m rate={rate}r/s;"
        limits += f"limit_req zone=z{index} burst={rate} nodelay;"
    if log:  # as near to the journal as nginx comes, and likewise written in batches
        zones += f"log_format fate '{_LOGGED}'; "
        limits += "access_log FOLDER/access.log fate buffer=64k flush=1s;"
    onward = "proxy_pass http://dsp;"
    if certificates and both_sides:
        own = certificates / "own.pem"
        onward = f"""proxy_pass https://dsp; proxy_ssl_protocols TLSv1.3; proxy_ssl_certificate {own};
proxy_ssl_certificate_key {own}; proxy_ssl_verify on; proxy_ssl_name bench;
proxy_ssl_trusted_certificate {certificates / "ca.pem"};"""
    return _nginx(
        PROXY_CORE,
        f"""{zones} upstream dsp {{ server {to.address}; keepalive 128; keepalive_requests 100000000; }}
server {{ {_listen(certificates)} location / {{ {limits}
{onward} proxy_http_version 1.1; proxy_set_header Connection ""; }} }}""",
    )


def _haproxy(core: int, mode: str, rules: str) -> Running:
    config = f"""global
  nbthread 1
  maxconn 2000
listen proxy
  mode {mode}
  timeout connect 5s
  timeout client 60s
  timeout server 60s
  bind 127.0.0.1:PORT
{rules}
"""
    return _started(core, ["haproxy", "-db", "-f", "haproxy.cfg"], {"haproxy.cfg": config})


def haproxy(to: Server, capacity: int) -> Running:
    """Refuses a user over its allocation only while admissions are at capacity: its nearest to borrowing."""
    over = "\n".join(
        f"  http-request return status 503 if full {{ hdr(x-user) {user} }} {{ sc_gpc0_rate(1) ge {rate} }}"
        for user, rate in storm.ALLOCATIONS.items()
    )
    rules = f"""  stick-table type string size 100 store gpc0,gpc0_rate(1s)
  acl priority hdr(x-user) {storm.PRIORITY}
  acl full sc_gpc0_rate(0) ge {capacity}
  http-request track-sc0 str(all)
  http-request track-sc1 hdr(x-user)
{over}
  http-request sc-inc-gpc0(0) unless priority
  http-request sc-inc-gpc0(1)
  http-reuse always
  server dsp {to.address}"""
    return _haproxy(PROXY_CORE, "http", rules)


def tls_tunnel(to: Server, certificates: Path) -> Running:
    """wrk cannot show a client certificate, so this shows one for it."""
    return _haproxy(
        LOAD_CORE, "tcp", f"  server to {to.address} ssl verify none crt {certificates / 'own.pem'}"
    )


def redis() -> Running:
    command = [str(Path(sys.executable).with_name("redis-server")), "--bind", "127.0.0.1", "--port", "PORT"]
    return _started(LOAD_CORE, [*command, "--save", ""], {})


def fairgate(
    to: Server,
    total: int,
    *,
    engine: str = "auto",
    users: int = 0,
    more: str = "",
    build: str = "",
    certificates: Path | None = None,
    both_sides: bool = False,
    checkout: Path | None = None,
) -> Running:
    """As shipped: metrics, history, turns and the journal are on. `users` replaces the example's users."""
    config = f"""listen = {{ traffic = "127.0.0.1:PORT", operator = "127.0.0.1:0", engine = "{engine}" }}
upstream.url = "{"https" if both_sides else "http"}://{to.address}"
capacity.total = {total}
"""
    if certificates:
        own, ca = certificates / "own.pem", certificates / "ca.pem"
        config += f'tls = {{ certificate = "{own}", client_ca = "{ca}" }}\nidentity.source = "certificate"\n'
        clients = {"bench": [f"U{n}" for n in range(users)]} if users else {"bench": ["B"], "top-ups": ["A"]}
        config += "".join(f"identity.clients.{name} = {listed}\n" for name, listed in clients.items())
        if both_sides:
            # As long as nginx keeps them, or each turn would begin with a rush of handshakes.
            config += f'upstream.certificate = "{own}"\nupstream.ca = "{ca}"\n'
            config += "timeouts.upstream_idle_seconds = 60\n"
    return _serving(config + more, users, build, checkout)


def _operator_port(users: int, more: str) -> Running:
    """An idle gateway, whose address is that of its operator port."""
    return _serving(f'listen = {{ traffic = "127.0.0.1:0", operator = "127.0.0.1:PORT" }}\n{more}', users)


def _equal_users(count: int) -> str:
    rows = (f"U{index},P{index},IS,{eui(index)},1000\n" for index in range(count))
    return "user,party_id,role,eui64,meters\n" + "".join(rows)


def _serving(config: str, users: int, build: str = "", checkout: Path | None = None) -> Running:
    portfolio = _equal_users(users) if users else (SHIPPED / "portfolio.csv").read_text()
    command = [sys.executable, "-P", "-m", "fairgate", "serve", "gateway.toml"]
    if build:
        command = ["env", f"{BUILD_SETTING}={build}", *command]
    if checkout:
        command = ["env", f"PYTHONPATH={checkout.absolute()}", *command]
    return _started(PROXY_CORE, command, {"gateway.toml": config, "portfolio.csv": portfolio})
