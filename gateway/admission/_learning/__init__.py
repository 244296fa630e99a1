"""Learning what the DSP can take. No I/O, and the time is passed in.

`latency` turns answers into readings of the DSP's queue, and `gauge` adds those up. `onset` decides that a
limit on requests in flight is needed, and `window` sets it, with a `dip` at times to check normal latency.
For a DSP that sheds, `ceiling` keeps the window short of where it does so, and `pace` limits the rate.
"""
