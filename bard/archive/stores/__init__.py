"""Object stores without a group, for tests and benchmarks."""
