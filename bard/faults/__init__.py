"""Misbehaviours, each a subclass of one part of an honest node. `table` gives them names."""
