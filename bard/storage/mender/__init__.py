"""Repair without the owner: each holder patches its own shards of an owner that is away."""
