"""The Registration Service's rules, from the MHHS Migration Design (DEL961). No I/O, and time is passed in.

An MPAN is in one of four states, and only these changes exist:

    legacy  --IF-031 accepted-->  forward  --either appointment takes effect-->  mhhs
    legacy  <--refused, lapsed--  forward
    mhhs    --switch to an unqualified supplier-->  reverse  --Secured Active-->  legacy
    mhhs    <--switch cancelled, or termination--   reverse

The rules act on a *site*: a primary MPAN, then its secondaries. Open requests live on the primary alone, so
related MPANs cannot come to differ over them. A site changes in a `Turn`, for one of two reasons: an event
arrives (`service.receive`), or the time that `service.next_due` gave has come (`service.wake`). The turn
collects what was sent and noted, each step with the key of its rule in `citations.RULES`.
"""

from migration.rules._receipts import is_guess, same_reading, standing

__all__ = ["is_guess", "same_reading", "standing"]
