"""The node's HTTP side: the signed API, the dashboard and the metrics."""
