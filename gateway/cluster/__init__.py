"""Several gateways sharing one capacity through Redis.

`_local` decides each request: by a `_lease` if it can, and on the node's own `share` if Redis is lost. The
`admitter` puts the rest, and reports, to the `authority`, a script in Redis. `gossip` spreads orders,
allocations and counts. `node` starts both, and `_master` keeps them connected through a failover.
"""
