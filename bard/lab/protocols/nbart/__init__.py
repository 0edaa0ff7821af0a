"""N-party BAR Transfer: producers hand one large value to consumers, under an observer."""
