"""SMETS1 migration scaling: daily commitments from weekly demand."""

from allocator.smets1._commitment_file import COMMITMENT_COLUMNS, is_commitment_file, read_commitment_file
from allocator.smets1._monday import parse_monday

__all__ = ["COMMITMENT_COLUMNS", "is_commitment_file", "parse_monday", "read_commitment_file"]
