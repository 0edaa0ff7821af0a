"""The production code of all three levels, in virtual time, under faults drawn from a seed."""
