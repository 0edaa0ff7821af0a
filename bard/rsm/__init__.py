"""Level 1: a replicated log built from terminating reliable broadcast."""
