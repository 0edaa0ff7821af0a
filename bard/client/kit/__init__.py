"""Reaching a group and reading backups with a recovery kit alone."""
