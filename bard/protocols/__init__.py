"""The round-based protocols of related papers. See docs/protocols.md."""
