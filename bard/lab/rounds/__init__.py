"""Runs the round machines of `bard.protocols`, in virtual time or over loopback TCP."""
