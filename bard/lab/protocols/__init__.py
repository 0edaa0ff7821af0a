"""The round-based protocols of related papers. See docs/lab/protocols.md."""
