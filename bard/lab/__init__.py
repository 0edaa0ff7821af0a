"""Tools for trying bard out: local clusters, the seeded simulator, and related protocols."""
