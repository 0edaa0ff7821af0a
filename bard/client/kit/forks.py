"""Chooses between histories of the roster that contradict each other.

Whoever holds a quorum of a past roster's keys can certify another future for it, as long as they
like and with members of their own invention. So length proves nothing. At a fork, only members
that were known before it have a say, each by the key that it proved when it answered. A rescue
outranks them, since those that it left out may be the majority. And a kit never leaves a rescue
that its own member consented to for a branch that this member's node would not follow. It is a tie.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from bard.rsm.certificates import RosterChain
from bard.wire.codec import digest
from bard.wire.kit import Contact
from bard.wire.roster import Roster


class Answer(NamedTuple):
    """The history that was shown at one address."""

    address: str
    key: bytes  # proven by the handshake
    chain: RosterChain
    handover_hashes: tuple[bytes, ...]  # of each handover's note

    @classmethod
    def of(cls, address: str, key: bytes, chain: RosterChain) -> "Answer":
        return cls(address, key, chain, tuple(digest(one.note) for one in chain.handovers))


class Choice(NamedTuple):
    """The history that won, or the point at which a tie stopped the choice."""

    rosters: Sequence[Roster]  # the history as far as it is settled
    supporters: Sequence[Answer]  # the answers that show exactly that
    has_forks: bool
    tied: Sequence[Sequence[Answer]] = ()  # the branches, if nothing decides between them


def choose(
    answers: Sequence[Answer], contacts: Collection[Contact], peers: Collection[str], member: str
) -> Choice:
    """Choose `member`'s history: at each fork the branch with most votes, then one at `peers`."""
    candidates, epoch, has_forks = list(answers), 0, False
    while True:
        branches: dict[bytes, list[Answer]] = {}
        for answer in candidates:
            if len(answer.handover_hashes) > epoch:
                branches.setdefault(answer.handover_hashes[epoch], []).append(answer)
        if not branches:
            return Choice(candidates[0].chain.rosters, candidates, has_forks)
        leading = list(branches.values())
        if len(leading) > 1:
            has_forks, rosters = True, candidates[0].chain.rosters[: epoch + 1]
            leading = _rescued(leading, rosters[-1]) or leading
            # While a group is one or two, any one key of theirs can certify a roster.
            least = 2 if rosters[0].is_alone() and len(rosters[-1].seated()) <= 2 else 1
            leading = _leading(leading, _voters(answers, rosters[-1], contacts), least, peers)
            if apart := _apart(list(branches.values()), leading, epoch, member):
                leading = _leading([*leading, *apart], frozenset(), least, peers)
            if len(leading) > 1:
                return Choice(rosters, (), has_forks, leading)
        candidates, epoch = leading[0], epoch + 1


def _rescued(branches: list[list[Answer]], common: Roster) -> list[list[Answer]]:
    """The branches with the latest rescue by the authority of the roster `common`, if it counts.

    It does not if another branch has replaced that authority, whose key may be a thief's by now.
    """
    serials = [
        max(one.chain.rescue_serial(common.epoch, common.authority) for one in branch)
        for branch in branches
    ]
    rescued, latest = [], max(serials)
    for branch, serial in zip(branches, serials, strict=True):
        if serial == latest:
            rescued.append(branch)
        elif not all(one.chain.keeps_authority_since(common.epoch) for one in branch):
            return []
    return rescued


def _apart(
    branches: list[list[Answer]], leading: list[list[Answer]], epoch: int, member: str
) -> list[list[Answer]]:
    """The outranked branches that begin with a rescue which keeps `member`, and do not yield."""

    def is_apart(branch: list[Answer]) -> bool:
        plan, rival = branch[0].chain.rescues.get(epoch), leading[0][0].chain.handovers[epoch]
        is_kept = plan is not None and plan.roster.is_seated(member)
        return is_kept and not all(one.chain.yields_to(rival) for one in branch)

    return [branch for branch in branches if branch not in leading and is_apart(branch)]


def _voters(
    answers: Sequence[Answer], common: Roster, contacts: Collection[Contact]
) -> frozenset[bytes]:
    """The keys that may vote at a fork after the roster `common`.

    Each of its seated members, and each contact, has one: its latest identity that has answered.
    """
    keys = {one.name: dict(enumerate(one.keys)) for one in common.members}
    first = {one.name: one.identity for one in common.members if one.standing == "seated"}
    for contact in contacts:
        # Its later keys are not taken from a branch, where a forger could have put its own.
        keys.setdefault(contact.name, {contact.identity: contact.key})
        known = common.find(contact.name)
        first[contact.name] = max(contact.identity, known.identity if known else 0)
    heard, voters = {answer.key for answer in answers}, set()
    for name, least in first.items():
        proven = [number for number, key in keys[name].items() if number >= least and key in heard]
        if proven:
            voters.add(keys[name][max(proven)])
    return frozenset(voters)


def _leading(
    branches: list[list[Answer]], voters: frozenset[bytes], least: int, peers: Collection[str]
) -> list[list[Answer]]:
    """The branches with the most support, several on a tie. Under `least` votes count as none."""

    def support(branch: list[Answer]) -> tuple[int, bool]:
        votes = len(voters.intersection(answer.key for answer in branch))
        return votes if votes >= least else 0, any(answer.address in peers for answer in branch)

    most = max(map(support, branches))
    return [branch for branch in branches if support(branch) == most]
