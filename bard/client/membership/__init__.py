"""Founding, joining, changing and leaving a group, and recovering a seat."""
