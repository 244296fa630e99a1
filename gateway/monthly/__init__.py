"""The monthly cycle.

`months` is the calendar. `publications` stores each month's allocations, and `notices` tells each user its
own. `plan` joins a publication to the configuration, to give who may send and how much.
"""

from gateway.monthly._users import UnknownUser, Users

__all__ = ["UnknownUser", "Users"]
