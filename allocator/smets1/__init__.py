"""SMETS1 migration scaling: daily commitments from weekly demand."""
