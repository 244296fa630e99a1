"""Who gets how much: the capacity methods, and the one reader of users' tables."""

from allocator._warnings import warn

__all__ = ["warn"]
