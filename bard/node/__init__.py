"""The daemon: settings, wiring, journal and HTTP API."""
