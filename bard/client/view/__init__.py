"""A read-only view of all snapshots that many threads can share, for `mount` and `browse`."""
