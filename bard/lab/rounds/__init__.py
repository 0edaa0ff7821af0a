"""Runs the players of `bard.lab.protocols`, in virtual time or over loopback TCP."""
