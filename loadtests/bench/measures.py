"""The loads of the benchmark. All go to loopback and stop by themselves."""

import gc
import re
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

from gateway import process
from loadtests import samples, storm
from loadtests.bench.servers import Server
from loadtests.driver import PATH, Flow, Sent, drive

REQUEST_BYTES = 1800
_SCRIPT = """
local requests, turn = {}, 0
local headers = {["Content-Type"] = "application/xml", ["X-User"] = "B"}
function init()
  for sender in string.gmatch("%s", "%%S+") do
    local body = string.gsub([==[%s]==], "SENDER", sender)
    requests[#requests + 1] = wrk.format("POST", nil, headers, body)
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


def saturate(proxy: Server, seconds: int, senders: Sequence[str] = (), through: Server | None = None) -> Rate:
    """wrk with 64 connections. A comment stands in for the signature, to make the usual size."""
    body = samples.request("SENDER").decode()
    body += f"<!--{'x' * (REQUEST_BYTES - len(body) - 24)}-->"
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        script.write(_SCRIPT % (" ".join(senders or [storm.SENDERS["B"]]), body))
        script.flush()
        before, url = proxy.cpu_seconds(), f"http://{(through or proxy).address}{PATH}"
        command = ["wrk", "-t1", "-c64", f"-d{seconds}s", "-s", script.name, url]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    requests, refused = (
        sum(map(int, re.findall(pattern, said)))
        for pattern in (r"(\d+) requests in", r"3xx responses: (\d+)")
    )
    cpu = (proxy.cpu_seconds() - before) / requests * 1e6
    return Rate(requests / seconds, cpu, refused / requests, proxy.megabytes())


def paced(server: Server, flows: Sequence[Flow], seconds: float) -> list[Sent]:
    gc.disable()  # or the driver's own pauses would be charged to the server
    try:
        return process.run(drive(flows, [server.address], seconds))
    finally:
        gc.enable()


def median_ms(server: Server, seconds: int) -> float:
    results = paced(server, [Flow("B", storm.SENDERS["B"], 2000)], seconds)
    return 1000 * statistics.median(sent.seconds for sent in results)


def priority_p99_ms(server: Server, seconds: int) -> float:
    flows = [Flow("B", storm.SENDERS["B"], 10_000), Flow(storm.PRIORITY, storm.SENDERS["A"], 100, "2.2")]
    times = sorted(sent.seconds for sent in paced(server, flows, seconds) if sent.flow == storm.PRIORITY)
    return 1000 * times[len(times) * 99 // 100]
