"""MHHS supplier capacity envelopes: how many metering points each supplier may migrate a day, by region."""

from allocator.mhhs.daily import read_envelopes

__all__ = ["read_envelopes"]
