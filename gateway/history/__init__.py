"""What happened, second by second, and the reports made from it.

The `recorder` takes each finished second to the `writer`, which keeps it in the `store` as a `digest`.
`_dsp` is the part of a digest that is about the DSP, and `_reasons` puts refusals and rejections into words.
"""

from gateway.history._dsp import DspHealth
from gateway.history._reasons import DSP, cause_of, causes, meaning, rejection_rows

__all__ = ["DSP", "DspHealth", "cause_of", "causes", "meaning", "rejection_rows"]
