"""Judges how safe the backups are, runs the schedules, and sends word."""
