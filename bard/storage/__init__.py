"""Level 3, BAR-B: owners, storers, receipts and proofs."""
