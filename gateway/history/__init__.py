"""What happened, second by second, and the reports made from it.

The `recorder` takes each finished second to the `writer`, which keeps it in the `store` as a `digest`.
`_dsp` is the part of a digest that is about the DSP, and `_reasons` puts refusals and rejections into words.
`_tenths` notes when in a second requests came.
"""

from gateway.history._dsp import DspHealth
from gateway.history._reasons import DSP, cause_of, causes, meaning, rejection_rows
from gateway.history._tenths import TENTHS, Tenths

__all__ = ["DSP", "TENTHS", "DspHealth", "Tenths", "cause_of", "causes", "meaning", "rejection_rows"]
