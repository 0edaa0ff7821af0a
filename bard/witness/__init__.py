"""Level 2: guaranteed response, periodic work and authoritative time."""
