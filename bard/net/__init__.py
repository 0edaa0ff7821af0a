"""Links between members."""
