"""Every fault by name: an honest node with some of its parts replaced."""

from typing import NamedTuple

from bard.errors import BardError
from bard.faults import catch_up, greedy, hostile, level1, storage
from bard.node.node import Parts

_EVICTS = "evicts it"


class Fault(NamedTuple):
    """A named fault: how `bard faults` describes it, and the parts that commit it."""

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
        Parts(
            driver=hostile.SilentDriver,
            storer=storage.UnresponsiveStorer,
            storer_client=hostile.SilentClient,
        ),
    ),
    "equivocate": Fault(
        "signs two proposals for one instance", _EVICTS, Parts(replica=level1.EquivocatingReplica)
    ),
    "corrupt": Fault("serves altered shards", _EVICTS, Parts(storer=storage.CorruptingStorer)),
    "discard": Fault(
        "signs receipts and drops the data", _EVICTS, Parts(storer=storage.DiscardingStorer)
    ),
    "omit": Fault(
        "leaves shards out of its lists", _EVICTS, Parts(storer=storage.ShardOmittingStorer)
    ),
    "stonewall": Fault(
        "votes, but ignores storage requests", _EVICTS, Parts(storer=storage.UnresponsiveStorer)
    ),
    "false-full": Fault(
        "rejects stores without proof", _EVICTS, Parts(storer=storage.FalselyFullStorer)
    ),
    "over-quota": Fault(
        "stores past its quota and hides it from its lists",
        _EVICTS,
        Parts(owner=storage.QuotaIgnoringOwner, auditor=storage.NothingDeclaringAuditor),
    ),
    "skip-audit": Fault(
        "never does its periodic work", _EVICTS, Parts(auditor=storage.AuditSkippingAuditor)
    ),
    "free-ride": Fault(
        "skips its votes and relays",
        "ignores it until it pays; evicts it if it never does",
        Parts(replica=level1.FreeRidingReplica),
    ),
    "late": Fault(
        "delays its timeouts", "makes it do penance", Parts(replica=level1.SetTurnDelayingReplica)
    ),
    "slow-path": Fault(
        "answers only through the witness",
        "carries on; it pays more",
        Parts(storer=storage.SlowPathOnlyStorer),
    ),
    "slow-sender": Fault(
        "proposes just before the timeout",
        "carries on",
        Parts(replica=level1.ProposalDelayingReplica),
    ),
    "skew-clock": Fault(
        "stamps years ahead",
        "carries on; time is unmoved",
        Parts(replica=level1.SkewedClockReplica),
    ),
    "false-accuser": Fault(
        "forges proofs, badlists everyone",
        "convicts no honest member",
        Parts(
            replica=hostile.ProofForgingReplica,
            storer_client=hostile.FalseProofClient,
            auditor=hostile.FalselyAccusingAuditor,
        ),
    ),
    "garbage": Fault(
        "sends malformed, oversized and replayed frames",
        "carries on, in bounded memory",
        Parts(driver=hostile.GarbageSendingDriver),
    ),
    "bloat": Fault(
        "swells the roster's history with valid commands, and asks for all of it",
        "rations it, and carries on",
        Parts(replica=greedy.RosterBloatingReplica),
    ),
    "spin": Fault(
        "keeps the log running flat out with junk",
        "rations it, and carries on",
        Parts(replica=level1.LogSpinningReplica),
    ),
    "censor": Fault(
        "keeps its proposals from the next sender, and poses as the one to ask",
        "asks others too; no sender times out",
        Parts(replica=catch_up.CensoringReplica),
    ),
    "forge-history": Fault(
        "offers a made-up checkpoint under a past roster",
        "installs nothing",
        Parts(replica=catch_up.HistoryForgingReplica),
    ),
    "no-catch-up": Fault(
        "serves no catch-up",
        "asks others, and fines it",
        Parts(replica=catch_up.CatchUpRefusingReplica),
    ),
    "excuse": Fault(
        "keeps nothing, and declines challenges without a signature",
        _EVICTS,
        Parts(storer=storage.ChallengeRefusingStorer),
    ),
    "hide": Fault(
        "lists no shards to a recovery kit",
        "restores from the others, and shows any doubt",
        Parts(storer=storage.KitDeceivingStorer),
    ),
    "fill": Fault(
        "puts all that it can on every storer, and declares none of it",
        "holds it to its share, then evicts it",
        Parts(owner=greedy.JunkStoringOwner, auditor=greedy.StorerFillingAuditor),
    ),
    "frame-full": Fault(
        "fills a storer for a moment, and has it refuse a shard in the log",
        "leaves that storer's quota alone",
        Parts(owner=greedy.JunkStoringOwner, auditor=greedy.RefusalStagingAuditor),
    ),
}


def find(name: str) -> Fault:
    """Return the fault of this name, or raise an error that suggests the nearest name."""
    if name not in FAULTS:
        from difflib import get_close_matches

        close = get_close_matches(name.lower(), FAULTS, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "`bard faults` lists them."
        raise BardError(f"There is no fault {name!r}. {hint}")
    return FAULTS[name]
