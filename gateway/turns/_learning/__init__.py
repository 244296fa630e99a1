"""Learning what the DSP can take. No I/O, and the time is passed in. docs/learning.md explains it.

`latency` turns answers into readings of the DSP's queue, and `gauge` adds those up. `onset` decides that a
limit is needed, `window` sets it, and `aim` keeps it near the `knee`, which is found by weighing each
`guess` against the `evidence`. For a DSP that sheds, `ceiling` bounds the window and `pace` limits the rate.
`check` believes none of them: it tries other limits, and counts the answers.
"""
