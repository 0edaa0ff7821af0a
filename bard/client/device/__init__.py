"""A device's side: joining, and reaching the backups through its member's node."""
