"""The replicated rules of storage: quotas, proofs, sanctions and roster changes."""
