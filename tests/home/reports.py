"""A status report with every key that a node of commit 2888ae4 sends, and no other."""


def _member(name):
    return {
        "name": name,
        "state": "active",
        "linked": True,
        "note": "",
        "address": f"{name}:1",
        "contribution": 3 << 30,
        "debt": 0,
        "repaid": 0,
        "penances": 0,
        "slow_path": False,
        "lost_shards": 0,
        "holds_for_me": 50,
        "held_by_me": 0,
    }


def first_release_status():
    code = {"k": 2, "holders": ["b", "c", "d"], "objects": 1, "bytes": 100, "tolerates": 1}
    return {
        "member": "a",
        "group": "00" * 32,
        "height": 7,
        "f": 0,
        "epoch": 0,
        "identities_left": 3,
        "log": {"stalled": False, "in_step": True, "time_ms": 9000, "service_ms": 8000},
        "members": [_member(name) for name in "abcd"],
        "evidence": [{"accused": "e", "kind": "no-response", "height": 5, "text": "It was mute."}],
        "backups": {"tolerates": 1, "parity": 1, "objects": 1, "bytes": 100, "codes": [code]},
        "quota": {"used": 150, "limit": 3 << 30},
        "lent": {"used": 1 << 30, "owed": 1 << 30, "limit": 3 << 30},
        "attention": [],
        "peer_address": "0.0.0.0:1",
        "api_url": "http://127.0.0.1:2",
        "routes": {"b": "direct"},
        "traffic": {"b": [10, 20]},
    }
