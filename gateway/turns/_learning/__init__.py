"""Learning what the DSP can take. No I/O, and the time is passed in.

`latency` turns answers into readings of the DSP's queue, and `gauge` adds those up. `onset` decides that a
limit on requests in flight is needed, `window` sets it, and `aim` keeps it near the DSP's `knee`.

The knee is found by weighing each `guess` at it against the `evidence` of a reading. The guesses include
each way in which the DSP may have changed from its `origin`.

For a DSP that sheds, `ceiling` keeps the window short of where it does so, and `pace` limits the rate.
"""
