"""The loads of the benchmark. All go to loopback and stop by themselves."""

import gc
import multiprocessing
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Sequence
from typing import NamedTuple

from gateway import process
from loadtests import samples, storm
from loadtests.bench.servers import Server
from loadtests.driver import PATH, Flow, Sent, drive

REQUEST_BYTES = 1800
_WRITTEN_WITHIN_SECONDS = 1.3
_SCRIPT = """
local requests, turn, senders, habit = {}, 0, {%s}, "%s"
local function hex(digits) return string.format("%%0" .. digits .. "x", math.random(0, 16 ^ digits - 1)) end
local function long() return hex(4) .. hex(4) .. hex(4) .. hex(4) end
function init()
  for counter = 1, 5000 do
    local headers = {["Content-Type"] = "application/xml", ["X-User"] = "B"}
    if habit == "closing" then headers.Connection = "close" end
    if habit ~= "repeating" then
      headers.traceparent = "00-" .. long() .. long() .. "-" .. long() .. "-01"
    end
    local body = ([==[%s]==]):gsub("SENDER", senders[counter %% #senders + 1])
    local meter = ("00-DB-12-" .. hex(2) .. "-" .. hex(2) .. "-" .. hex(2) .. "-" .. hex(2) .. "-A0"):upper()
    body = body:gsub(":[%%x-]+:1<", ":" .. meter .. ":" .. math.random(1, 999999999) .. "<")
    requests[counter] = wrk.format("POST", nil, headers, body)
  end
end
function request()
  turn = turn %% #requests + 1
  return requests[turn]
end
"""


class Rate(NamedTuple):
    per_second: float
    cpu_microseconds: float
    refused_share: float
    megabytes: float


def saturate(
    proxy: Server,
    seconds: int,
    senders: Sequence[str] = (),
    through: Server | None = None,
    habit: str = "",
    *,
    settle: bool = False,
) -> Rate:
    """wrk with 64 connections. A comment stands in for the signature, to make the usual size.

    Every request has its own meter, counter and `traceparent`, which its answer echoes. With the habit
    `repeating` there is no such header. With `closing` each has its own connection. With `settle`, processor
    time is counted until the journal and the access log have been written.
    """
    body = samples.request("SENDER").decode()
    body += f"<!--{'x' * (REQUEST_BYTES - len(body) - 24)}-->"
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        listed = ", ".join(map(repr, senders or [storm.SENDERS["B"]]))
        script.write(_SCRIPT % (listed, habit, body))
        script.flush()
        before, url = proxy.cpu_seconds(), f"http://{(through or proxy).address}{PATH}"
        command = ["wrk", "-t1", "-c64", f"-d{seconds}s", "-s", script.name, url]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    if settle:
        time.sleep(_WRITTEN_WITHIN_SECONDS)
    requests, refused, per_second = (
        sum(map(float, re.findall(pattern, said)))
        for pattern in (r"(\d+) requests in", r"3xx responses: (\d+)", r"Requests/sec: +(\S+)")
    )
    cpu = (proxy.cpu_seconds() - before) / requests * 1e6
    return Rate(per_second, cpu, refused / requests, proxy.megabytes())


def paced(servers: Server | Sequence[Server], flows: Sequence[Flow], seconds: float) -> list[Sent]:
    addresses = [servers.address] if isinstance(servers, Server) else [each.address for each in servers]
    gc.disable()  # or the driver's own pauses would be charged to the server
    try:
        return process.run(drive(flows, addresses, seconds))
    finally:
        gc.enable()


def median_ms(server: Server, seconds: int) -> float:
    results = paced(server, [Flow("B", storm.SENDERS["B"], 2000)], seconds)
    return 1000 * statistics.median(sent.seconds for sent in results)


def priority_p99_and_worst_ms(server: Server, seconds: int) -> tuple[float, float]:
    """From the flood's first moment. The flood has its own process, so its driver's lag is not counted."""
    flood = Flow("B", storm.SENDERS["B"], 10_000, start=1)
    flooder = multiprocessing.get_context("fork").Process(target=paced, args=(server, [flood], 1 + seconds))
    flooder.start()
    results = paced(server, [Flow(storm.PRIORITY, storm.SENDERS["A"], 100, "2.2")], 1 + seconds)
    flooder.join()
    times = sorted(sent.seconds for sent in results if sent.at >= flood.start)
    return 1000 * times[len(times) * 99 // 100], 1000 * times[-1]
