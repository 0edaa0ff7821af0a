"""What commands do: use one's own node or a kit, join and leave a group, serve restic."""
