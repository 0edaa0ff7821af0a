"""Misbehaviours, each wrapped around an honest node."""
