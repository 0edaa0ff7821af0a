"""From a snapshot to files on disk, or to a stream."""
