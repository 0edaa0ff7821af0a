"""Bringing a node that is behind up to date, with entries or a checkpoint."""
