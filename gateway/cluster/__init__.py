"""Several gateways sharing one capacity through Redis."""
