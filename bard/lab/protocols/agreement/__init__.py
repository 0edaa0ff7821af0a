"""Agreement and broadcast against an adversary who has preferences."""
