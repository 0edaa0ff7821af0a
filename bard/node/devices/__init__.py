"""The node's side of its member's devices: who they are, and what they may do."""
