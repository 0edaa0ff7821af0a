"""From files on disk to a snapshot."""
