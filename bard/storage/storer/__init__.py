"""The storer's role: hold other members' shards, and answer for them."""
