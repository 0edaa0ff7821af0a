"""A generated adversary: honest nodes with real keys, whose traffic a strategy tampers with."""
