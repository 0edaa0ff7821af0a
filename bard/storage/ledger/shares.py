"""Each owner's share of each storer. It follows from the roster alone, so all compute it alike.

The shares of one storer add up to no more than its contribution. An owner spreads its quota evenly
over those who lend, and that much comes first. What is left over is dealt out the same way. No
owner's size shrinks another's share below an equal part of the storer.
"""

from collections.abc import Mapping

from bard.wire.roster import Roster

LEAST_HEADROOM = 32 << 20
_FREE_FILES = 16_384
_BYTES_PER_FILE = 32 << 10


def with_headroom(quota: int) -> int:
    """A quota plus the margin that storers allow.

    Recoding and repacking write before they release.
    """
    return quota + max(quota // 20, LEAST_HEADROOM)


def most_files(share: int) -> int:
    """The shards and releases that one owner may have on a storer, where it may use so much."""
    return _FREE_FILES + share // _BYTES_PER_FILE


def most_foreign(roster: Roster, storer: str, owner: str) -> int:
    """The shards that an intruder may have stored here in the owner's name.

    The storer can raise it only to what the owner lends, and f members to what an honest one does.
    An intruder that lowers the owner's contribution afterwards passes it only on the f largest.
    """
    lent = sorted(roster[name].contribution for name in roster.seated() if name != owner)
    common = min(lent[-1 - max(1, roster.rules.f) :], default=0)
    both = min(one.contribution if (one := roster.find(name)) else 0 for name in (storer, owner))
    return most_files(2 * max(common, both))


def lenders_of(roster: Roster, owner: str) -> list[str]:
    """The other seated members who lend any space."""
    return [name for name in roster.seated() if name != owner and roster[name].contribution]


def shares_of(roster: Roster, storer: str) -> dict[str, int]:
    """The bytes of this storer that each seated owner may use."""
    room = roster[storer].contribution
    quotas = {name: roster[name].contribution for name in roster.seated() if name != storer}
    others = max(1, sum(map(bool, quotas.values())) - (not (room and roster.is_seated(storer))))
    first = _divide(room, {name: -(-quota // others) for name, quota in quotas.items()})
    rest = _divide(
        room - sum(first.values()), {name: quotas[name] - first[name] for name in quotas}
    )
    return {name: first[name] + rest[name] for name in quotas}


def _divide(room: int, wanted: Mapping[str, int]) -> dict[str, int]:
    """Divide `room` into equal parts. What one does not want goes to the others."""
    parts: dict[str, int] = {}
    for name in sorted(wanted, key=wanted.__getitem__):
        parts[name] = min(wanted[name], room // (len(wanted) - len(parts)))
        room -= parts[name]
    return parts


def headroom_for(roster: Roster, storer: str, owner: str) -> int:
    """What an owner may borrow of this storer for repacking and recoding."""
    return _headroom(shares_of(roster, storer).get(owner, 0), len(lenders_of(roster, owner)))


def _headroom(share: int, lenders: int) -> int:
    return min(max(share // 20, LEAST_HEADROOM // max(1, lenders)), share // 2)


def most_for(roster: Roster, storer: str, owner: str, absent: int) -> int:
    """The share, with what an owner may borrow while the storer has room.

    It may borrow headroom, and up to half as much again while `absent` lenders make codes narrow.
    """
    share = shares_of(roster, storer).get(owner, 0)
    lenders = max(1, len(lenders_of(roster, owner)))
    narrowing = share * absent // max(1, lenders - absent)
    return share + _headroom(share, lenders) + min(narrowing, share // 2)
