"""The owner's role: store, read, audit and repair this member's objects."""
