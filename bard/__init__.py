"""Cooperative backup that needs no trust."""
