"""Files to snapshots and back, over any object store."""
