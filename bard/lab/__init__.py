"""Local clusters and the seeded simulator."""
