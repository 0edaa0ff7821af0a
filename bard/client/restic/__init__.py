"""A restic REST server that keeps its repositories in the group."""
