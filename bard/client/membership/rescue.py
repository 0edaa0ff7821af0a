"""What the commands do to rescue a group, and to replace its authority's key."""

import os
from collections.abc import Sequence
from pathlib import Path

from bard.client.membership.roster_client import fetch_rosters
from bard.client.node_client import NodeClient
from bard.errors import BardError
from bard.home.folder import write_private
from bard.rsm.certificates import RosterChain
from bard.rsm.rescue import Plan
from bard.storage.ledger.appointment import Appoint, Endorsement, appointed
from bard.text import join_names
from bard.wire import founding
from bard.wire.armor import armor, decode_versioned, naming, read_armored, unarmor
from bard.wire.codec import Record, decode, encode
from bard.wire.founding import Authority
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Signer

VERSION = 1
_LABEL = "endorsement"


class EndorsementFile(Record, frozen=True):
    version: int
    endorsement: Signed


def check_authority(chain: RosterChain, authority: Authority) -> None:
    """Raise unless this is the key that the group obeys now."""
    if authority.group != chain.group:
        raise BardError("This is another group's authority key. Name ours with --authority FILE.")
    if authority.key.public != chain.latest.authority:
        raise BardError(
            "This key is not the group's present authority. Name that with --authority FILE."
        )


def plan_rescue(node: NodeClient, authority: Authority, without: Sequence[str]) -> tuple[Plan, str]:
    """Have the node draft a rescue. Returns the plan, and what signing it would do."""
    check_authority(chain := fetch_rosters(node), authority)
    plan = decode(node.plan_rescue(encode(without)), Plan)
    return plan, _describe(plan, chain.latest)


def _describe(plan: Plan, former: Roster) -> str:
    after = plan.roster
    left_out = [name for name in former.seated() if not after.is_seated(name)]
    lines = [
        f"The log is stuck at entry {plan.instance}. It will go on with "
        f"{join_names(after.seated())}, and f = {after.rules.f}."
    ]
    if left_out:
        lines.append(
            f"Evicted until readmitted, but still able to restore: {join_names(left_out)}."
        )
    if len(left_out) >= former.quorum():
        lines.append(
            "Those left out are a quorum. If they are only cut off from here, all that they "
            "decide meanwhile will be undone."
        )
    if after.version != former.version:
        lines.append(f"The group will switch to version {after.version} of the rules.")
    if after.authority != former.authority:
        lines.append(f"The authority will be {after.authority.hex()}, as the log had decided.")
    return "\n".join(lines)


def new_key(chain: RosterChain, path: Path) -> bytes:
    """Write a key for a future authority, and return its public half.

    One that an earlier attempt left there is used again.
    """
    if not os.path.lexists(path):
        secret = Authority(founding.VERSION, chain.group, os.urandom(32))
        write_private(path, founding.format_authority(secret).encode())
    found = founding.read_authority(path)
    if found.group != chain.group:
        raise BardError(f"{path} is another group's key. Name a new file.")
    _check_unused(chain, found.key.public)
    return found.key.public


def _check_unused(chain: RosterChain, key: bytes) -> None:
    """Refuse a key that has been the authority, since its old orders would count again."""
    if any(roster.authority == key for roster in chain.rosters):
        raise BardError("That key is or was the group's authority. Make a new one, in a new file.")


def endorse(chain: RosterChain, signer: Signer, key_text: str) -> str:
    """Return the text of this member's endorsement of a public key."""
    try:
        key = bytes.fromhex(key_text)
    except ValueError:
        key = b""
    if len(key) != 32:
        raise BardError("That is no key. Give the 64 digits that `group authority new` printed.")
    _check_unused(chain, key)
    member = chain.latest[signer.name]
    if (member.standing, member.identity) != ("seated", signer.identity):
        raise BardError("Only a member with a seat can endorse a key. See `bard status`.")
    signed = signer.sign(Endorsement(chain.latest.authority, key))
    preface = f"{signer.name} endorses this key as the group's authority:\n{key.hex()}\n"
    return preface + armor(encode(EndorsementFile(VERSION, signed)), _LABEL)


def read_appointment(chain: RosterChain, paths: Sequence[Path]) -> Appoint:
    """Read endorsements, and return their command. Raises unless the log would take it."""
    verifier, keys, counted = chain.verifier(), set(), {}
    for path in paths:
        with naming(path):
            data = unarmor(read_armored(path), _LABEL)
            signed = decode_versioned(data, EndorsementFile, VERSION, _LABEL).endorsement
            keys.add(verifier.open_canonical(signed, Endorsement).key)
            counted[signed.signer] = signed
    if len(keys) > 1:
        raise BardError("These files endorse different keys. Leave out those for the wrong one.")
    appoint = Appoint(keys.pop(), tuple(counted.values()))
    appointed(verifier, appoint)
    return appoint
