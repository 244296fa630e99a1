"""Names the reason why the DSP could not be reached."""

from gateway.upstream import connect_failure as connect_failure
