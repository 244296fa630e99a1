"""The retry lab: strategies and scenarios, run by the simulator or by Locust."""

from loadtests.lab._tally import Tally, outcome
from loadtests.lab._verdict import for_reading, recommend

__all__ = ["Tally", "for_reading", "outcome", "recommend"]
