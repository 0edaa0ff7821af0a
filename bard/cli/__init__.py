"""Commands, progress and tables. No logic of its own."""
