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


class Server(NamedTuple):
    address: Address
    pid: int

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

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
    ca = trustme.CA()
    ca.cert_pem.write_to_path(str(folder / "ca.pem"))
    ca.issue_cert("bench").private_key_and_cert_chain_pem.write_to_path(str(folder / "own.pem"))
    return folder


def _nginx(core: int, http: str) -> Running:
    config = f"""daemon off; master_process off; pid FOLDER/pid; error_log /dev/null crit;
events {{ worker_connections 4096; }}
http {{ access_log off; keepalive_requests 100000000; {http} }}"""
    return _started(core, ["nginx", "-e", "stderr", "-c", "FOLDER/nginx.conf"], {"nginx.conf": config})


def dsp() -> Running:
    answer = samples.response(f"{samples.METER}:{samples.METER}:1", "4.2").decode()
    echo = "add_header traceparent $http_traceparent"
    return _nginx(LOAD_CORE, f"server {{ listen 127.0.0.1:PORT; {echo}; return 200 '{answer}'; }}")


def nginx(
    to: Server, rates: dict[str, int], certificates: Path | None = None, *, log: bool = False
) -> Running:
    """`limit_req` for each value of X-User, or under "" for all together. Priority is let past."""
    zones = limits = listen = ""
    for index, (user, rate) in enumerate(rates.items()):
        keys = f'{user} x; default "";' if user else f'{storm.PRIORITY} ""; default x;'
        zones += f"map $http_x_user $k{index} {{ {keys} }}"
        zones += f"limit_req_zone $k{index} zone=z{index}:1m rate={rate}r/s;"
        limits += f"limit_req zone=z{index} burst={rate} nodelay;"
    if log:  # as near to the journal as nginx comes, and likewise written in batches
        zones += f"log_format fate '{_LOGGED}'; "
        limits += "access_log FOLDER/access.log fate buffer=64k flush=1s;"
    if certificates:
        own = certificates / "own.pem"
        listen = f"ssl; ssl_certificate {own}; ssl_certificate_key {own}; ssl_verify_client on;"
        listen += "ssl_protocols TLSv1.3;"
        listen += f"ssl_client_certificate {certificates / 'ca.pem'}"
    return _nginx(
        PROXY_CORE,
        f"""{zones} upstream dsp {{ server {to.address}; keepalive 128; keepalive_requests 100000000; }}
server {{ listen 127.0.0.1:PORT {listen}; location / {{ {limits}
proxy_pass http://dsp; proxy_http_version 1.1; proxy_set_header Connection ""; }} }}""",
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
    to: Server, total: int, *, engine: str = "auto", users: int = 0, more: str = "", build: str = ""
) -> Running:
    """As shipped: metrics, history, turns and the journal are on. `users` replaces the example's users."""
    config = f"""listen = {{ traffic = "127.0.0.1:PORT", operator = "127.0.0.1:0", engine = "{engine}" }}
upstream.url = "http://{to.address}"
capacity.total = {total}
{more}"""
    return _serving(config, users, build)


def _operator_port(users: int, more: str) -> Running:
    """An idle gateway, whose address is that of its operator port."""
    return _serving(f'listen = {{ traffic = "127.0.0.1:0", operator = "127.0.0.1:PORT" }}\n{more}', users)


def _equal_users(count: int) -> str:
    rows = (f"U{index},P{index},IS,{eui(index)},1000\n" for index in range(count))
    return "user,party_id,role,eui64,meters\n" + "".join(rows)


def _serving(config: str, users: int, build: str = "") -> Running:
    portfolio = _equal_users(users) if users else (SHIPPED / "portfolio.csv").read_text()
    command = [sys.executable, "-P", "-m", "fairgate", "serve", "gateway.toml"]
    if build:
        command = ["env", f"{BUILD_SETTING}={build}", *command]
    return _started(PROXY_CORE, command, {"gateway.toml": config, "portfolio.csv": portfolio})
