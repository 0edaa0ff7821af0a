"""Keys, the roster, signed statements and their encoding."""
