"""Who gets how much: the capacity methods, and the one reader of users' tables."""
