"""What happened, second by second, and the reports made from it.

The `recorder` takes each finished second to the `writer`, which keeps it in the `store` as a `digest`.
`_dsp` is the part of a digest that is about the DSP, and `_reasons` puts refusals and rejections into words.
`_tenths` notes when in a second requests came, and `_traffic` keeps each minute to be played again.
`_forecast` finds the trend of daily peaks.
"""

from gateway.history._dsp import DspHealth
from gateway.history._reasons import DSP, cause_of, causes, meaning, rejection_rows
from gateway.history._tenths import TENTHS, Tenths
from gateway.history._traffic import Traffic, summed

__all__ = [
    "DSP",
    "TENTHS",
    "DspHealth",
    "Tenths",
    "Traffic",
    "cause_of",
    "causes",
    "meaning",
    "rejection_rows",
    "summed",
]
