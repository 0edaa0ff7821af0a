"""Choosing snapshots to keep, freeing what none needs, and checking the rest."""
