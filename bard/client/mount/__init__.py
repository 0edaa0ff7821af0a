"""The snapshots as a read-only file system."""
