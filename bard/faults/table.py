"""Every fault by name: an honest node with some of its parts replaced."""

from typing import NamedTuple

from bard.errors import BardError
from bard.faults import hostile, level1, storage
from bard.node.node import Parts

_EVICTS = "evicts it"


class Fault(NamedTuple):
    node: str  # what it does
    group: str  # what the others do about it
    parts: Parts

    @property
    def ends_in_eviction(self) -> bool:
        return _EVICTS in self.group


FAULTS = {
    "silent": Fault(
        "sends nothing",
        "passes it over, then evicts it",
        Parts(driver=hostile.Mute, storer=storage.Stonewaller, peers=hostile.MuteCaller),
    ),
    "equivocate": Fault(
        "signs two proposals for one instance", _EVICTS, Parts(replica=level1.Equivocator)
    ),
    "corrupt": Fault("serves altered shards", _EVICTS, Parts(storer=storage.Corrupter)),
    "discard": Fault("signs receipts and drops the data", _EVICTS, Parts(storer=storage.Discarder)),
    "omit": Fault("leaves shards out of its lists", _EVICTS, Parts(storer=storage.Omitter)),
    "stonewall": Fault(
        "votes, but ignores storage requests", _EVICTS, Parts(storer=storage.Stonewaller)
    ),
    "false-full": Fault("rejects stores without proof", _EVICTS, Parts(storer=storage.FalselyFull)),
    "over-quota": Fault(
        "stores past its quota and hides it from its lists",
        _EVICTS,
        Parts(owner=storage.Hoarder, auditor=storage.Concealer),
    ),
    "skip-audit": Fault(
        "never does its periodic work", _EVICTS, Parts(auditor=storage.AuditSkipper)
    ),
    "free-ride": Fault(
        "skips its votes and relays",
        "ignores it until it pays; evicts it if it never does",
        Parts(replica=level1.FreeRider),
    ),
    "late": Fault("delays its timeouts", "makes it do penance", Parts(replica=level1.Latecomer)),
    "slow-path": Fault(
        "answers only through the witness",
        "carries on; it pays more",
        Parts(storer=storage.SlowPathOnly),
    ),
    "slow-sender": Fault(
        "proposes just before the timeout", "carries on", Parts(replica=level1.SlowSender)
    ),
    "skew-clock": Fault(
        "stamps years ahead", "carries on; time is unmoved", Parts(replica=level1.SkewedClock)
    ),
    "false-accuser": Fault(
        "forges proofs, badlists everyone",
        "convicts no honest member",
        Parts(replica=hostile.Forger, peers=hostile.Framer, auditor=hostile.Slanderer),
    ),
    "garbage": Fault(
        "sends malformed, oversized and replayed frames",
        "carries on, in bounded memory",
        Parts(driver=hostile.GarbageSender),
    ),
}


def find(name: str) -> Fault:
    if name not in FAULTS:
        from difflib import get_close_matches

        close = get_close_matches(name.lower(), FAULTS, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "`bard faults` lists them."
        raise BardError(f"There is no fault {name!r}. {hint}")
    return FAULTS[name]
