"""What the ledger knows. It is part of every checkpoint, so its encoding must not move."""

import msgspec

from bard.wire.codec import Record
from bard.wire.signed import Signed
from bard.wire.versions import Added


class Loss(Record, frozen=True):
    """One shard that a storer has admitted to losing."""

    size: int
    until_ms: int  # when the receipt expires
    at_ms: Added[int] = 0  # when it was admitted


class Standing(msgspec.Struct, array_like=True):
    """All that the ledger knows of one member."""

    own_list: Signed | None = None
    sizes: tuple[int, ...] = ()  # of `own_list`
    understated: bytes = b""
    proven_bytes: int = 0  # of its accusations that held since its last audit
    losses: dict[bytes, Loss] = {}
    capped_until_ms: int = 0  # until then its quota is what it really lends
    slow_stores: dict[str, int] = {}  # when each owner last needed the log to be served by it
    pardoned_ms: int = -1  # nothing from before this counts against it
    recovering_until_ms: int = 0
    updates_until_ms: Added[int] = 0  # when its ration of updates is whole again
    most_lent: Added[int] = 0  # by the OwnLists of the last lease
    most_lent_ms: Added[int] = 0
    capped_for_ms: Added[int] = 0  # time under a cap, less the time since without one
    reviewed_ms: Added[int] = 0  # when that was last brought up to date
    short_since_ms: Added[int] = 0  # since when it has stored more than it lends
    withheld: Added[tuple[int, int]] = (0, 0)  # a former contribution, and until when it counts
    early_until_ms: Added[int] = 0  # a stamp up to this may be from a branch that a rescue undid


class State(msgspec.Struct, array_like=True):
    """The ledger's part of a checkpoint."""

    standings: dict[str, Standing] = {}
    least_contribution: dict[str, int] = {}
    serials: dict[str, int] = {}  # of the authority's latest order on each subject
    retired_ms: Added[dict[str, list[int]]] = {}  # as in `Facts`
    old_stamps_until_ms: Added[int] = 0  # the latest that a node of version 1 can have signed for
