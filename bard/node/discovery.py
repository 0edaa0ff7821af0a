"""Finds a group from outside it, given its id, a key that it knows, and any one live address.

No peer is believed: the charter must hash to the group's id, and each later roster must be
certified by the one before. A peer can only withhold news, so several are asked.
"""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress

from msgspec.structs import replace

from bard.errors import BardError, Malformed
from bard.net.address import split_address
from bard.net.certificates import Contexts, key_of, roster_keys
from bard.net.endpoint import FAILURES, connect, greeting
from bard.net.stranger import UnknownKey, call_stranger
from bard.net.transport import Parcel, Unreachable
from bard.rsm.notary import RosterChain
from bard.storage.liaison import AskRosters, Rosters
from bard.wire.codec import decode, encode
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit
from bard.wire.roster import READER, Member, Roster
from bard.wire.signed import Signer

_PATIENCE_S = 15.0
_TRICKLE_S = 300.0  # the most that one peer may take, however its bytes move
_STRAGGLER_S = 2.0  # once more than f have answered


async def _ask(signer: Signer, address: str) -> RosterChain:
    async def page(epoch: int) -> Rosters:
        answer = await call_stranger(
            signer, address, Parcel(encode(AskRosters(epoch))), _PATIENCE_S
        )
        return decode(answer.payload, Rosters)

    try:
        async with asyncio.timeout(_TRICKLE_S):
            rosters = await page(0)
            if rosters.charter.group != signer.group:
                raise Malformed("It is another group's charter.")
            chain = RosterChain(rosters.charter)
            while sum(map(chain.extend, rosters.handovers)):
                rosters = await page(chain.latest.epoch)
            return chain
    except (Malformed, TimeoutError):
        raise Unreachable(f"The node at {address} gives no roster that can be verified.") from None


async def find_group(signer: Signer, addresses: Iterable[str]) -> RosterChain:
    """The latest rosters that any of these shows, or any member whom they lead to."""
    asked: dict[str, asyncio.Task[RosterChain]] = {}
    chains: list[RosterChain] = []
    wanted = list(addresses)
    try:
        while True:
            for address in wanted:
                if address and address not in asked:
                    asked[address] = asyncio.create_task(_ask(signer, address))
            waiting = [task for task in asked.values() if not task.done()]
            patience_s = None
            if chains:
                has_honest = len(chains) > chains[-1].latest.rules.f
                patience_s = _STRAGGLER_S if has_honest else _PATIENCE_S
            if not waiting:
                break
            done, _ = await asyncio.wait(
                waiting, timeout=patience_s, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                break
            chains += [task.result() for task in done if task.exception() is None]
            chains.sort(key=lambda chain: chain.latest.epoch)
            members = chains[-1].latest.members if chains else ()
            wanted = [one.address for one in members if one.standing != "left"]
    finally:
        for task in asked.values():
            task.cancel()
        outcomes = await asyncio.gather(*asked.values(), return_exceptions=True)
    if not chains:
        raise _not_found(signer, [one for one in outcomes if isinstance(one, BaseException)])
    return chains[-1]


def _not_found(signer: Signer, failures: Sequence[BaseException]) -> BaseException:
    for failure in failures:
        if not isinstance(failure, BardError):
            return failure
    if any(isinstance(failure, UnknownKey) for failure in failures):
        return _outsider(signer.name)
    reasons = "".join(f"  {str(failure).partition('. ')[0].rstrip('.')}.\n" for failure in failures)
    return Unreachable(
        f"No member of the group can be reached.\n{reasons}"
        "Ask any member where its node is now, and add --peer HOST:PORT."
    )


def _outsider(name: str) -> UnknownKey:
    return UnknownKey(
        f"The group answers, but this key of {name} is not in its roster. Ask the group's "
        "authority to admit it; if that is done, try again when the members have caught up."
    )


def own_entry(roster: Roster, name: str, seed: MasterSeed) -> Member:
    member = roster.find(name)
    if member is None or member.keys != Member.from_seed(name, seed, "", 0).keys:
        raise _outsider(name)
    return member


def reader_of(kit: Kit) -> Signer:
    return Signer(kit.group, kit.name, READER, MasterSeed(kit.seed).reader())


async def find_with_kit(kit: Kit, peers: Sequence[str]) -> RosterChain:
    for address in peers:
        split_address(address)
    chain = await find_group(reader_of(kit), [*peers, *(one.address for one in kit.contacts)])
    own_entry(chain.latest, kit.name, MasterSeed(kit.seed))
    return chain


async def with_addresses(signer: Signer, roster: Roster, peers: Sequence[str]) -> Roster:
    """The roster, with whoever proves its key at one of `peers` put at that address.

    A member may have moved while the log was stalled, and so could not say so.
    """
    context = Contexts(signer, roster_keys(roster)).client

    async def locate(address: str) -> None:
        nonlocal roster
        with suppress(*FAILURES):
            async with greeting(connect(address)) as stream:
                key = key_of(await stream.handshake(context))
            stream.close()
            for member in roster.members:
                if key in member.keys[member.identity :]:
                    roster = roster.with_member(replace(member, address=address))

    await asyncio.gather(*map(locate, peers))
    return roster
