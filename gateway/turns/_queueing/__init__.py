"""Giving out turns at the DSP. No I/O, and the time is passed in.

`turns` decides who goes next, and keeps those who wait in a fair `line` for each turn. It asks `bucket`
whether the pace allows a request, `large` whether another large one may go, and `lending` who may borrow the
last places. `stragglers` lose their places. `shares` divides a rate among users.
"""
