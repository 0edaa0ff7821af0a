"""The signed HTTP client of one's own node."""
