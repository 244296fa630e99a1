"""What if, when will capacity run out, and is the reserve right: `fairgate plan`'s answers.

`_study` reads each recorded minute once, as a `_minute` under the rules being tried, and hands it to
`_replay`, which finds who would be refused, and to `_advice`. `_page` lays the figures out. `_made_up` writes
a history to try this on. A running gateway imports none of it.
"""

from gateway.planning._made_up import DAYS_IN_DETAIL, make_history
from gateway.planning._page import section, study_page
from gateway.planning._study import Changes, study

__all__ = ["DAYS_IN_DETAIL", "Changes", "make_history", "section", "study", "study_page"]
