"""Finds a group from outside it, given its id, a key that it knows, and any one live address.

No peer is believed: the charter must hash to the group's id, and each later roster must be
certified by the one before. A peer can withhold news, or with old keys forge some (see `forks`), so
the members of every roster on the way are asked.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from bard.client.kit.forks import Answer, Choice, choose
from bard.errors import BardError, Malformed, UnknownVersion
from bard.net.address import split_address
from bard.net.bootstrap import UnknownKey, call_and_identify
from bard.net.certificates import Contexts, key_of, roster_keys
from bard.net.endpoint import FAILURES, connect, greeting
from bard.net.transport import Parcel, Unreachable
from bard.rsm.certificates import RosterChain
from bard.storage.roster_sync import AskRosters, Rosters
from bard.text import join_names, printable
from bard.wire.codec import decode, encode
from bard.wire.keys import MasterSeed
from bard.wire.kit import Contact, Kit
from bard.wire.roster import MAX_MEMBERS, READER, Member, Roster, largest_f
from bard.wire.signed import Signer

_IDLE_TIMEOUT_S = 15.0
# The most that one peer may take, however its bytes move. It gets a second more for every
# `_LEAST_BYTES_PER_S` bytes of handovers that verify.
_TOTAL_TIMEOUT_S = 300.0
_LEAST_BYTES_PER_S = 8 << 10
_MAX_HISTORY_BYTES = 512 << 20
_SHORT_GRACE_S = 2.0  # for late answers, once more than f of each roster agree
_LONG_GRACE_FACTOR = 4  # otherwise they get this many times what the others took
_ADDRESSES_PER_MEMBER = 4  # of its earlier ones, besides the latest
_ADDRESSES_PER_ANSWER = 4 * MAX_MEMBERS
_MAX_ASKED = 512  # past this, only the addresses that we began with lead to more

# Makes one call to an address, and returns the key that answered and its answer.
Caller = Callable[[Signer, str, Parcel, float], Awaitable[tuple[bytes, Parcel]]]


async def _fetch_history(call: Caller, signer: Signer, address: str) -> Answer:
    """Fetch and verify every roster that the node at `address` shows, a page at a time."""
    keys = set()

    async def page(epoch: int) -> Rosters:
        request = Parcel(encode(AskRosters(epoch)))
        key, answer = await call(signer, address, request, _IDLE_TIMEOUT_S)
        keys.add(key)
        return decode(answer.payload, Rosters)

    try:
        started_s, size = asyncio.get_running_loop().time(), 0
        async with asyncio.timeout(_TOTAL_TIMEOUT_S) as limit:
            rosters = await page(0)
            if rosters.charter.group != signer.group:
                raise Malformed("It is another group's charter.")
            chain = RosterChain(rosters.charter)
            while news := list(filter(chain.extend, rosters.handovers)):
                if (size := size + len(encode(news))) > _MAX_HISTORY_BYTES:
                    raise Malformed("Its history has no end.")
                limit.reschedule(started_s + _TOTAL_TIMEOUT_S + size / _LEAST_BYTES_PER_S)
                rosters = await page(chain.latest.epoch)
            if len(keys) > 1:
                raise Malformed("Its pages came from different keys.")
            return Answer.of(address, keys.pop(), chain)
    except UnknownVersion:
        raise
    except (Malformed, TimeoutError):
        raise Unreachable(
            f"The node at {printable(address)} gives no roster that can be verified."
        ) from None


def _addresses(roster: Roster) -> list[str]:
    return [one.address for one in roster.members if one.address and one.standing != "left"]


def _addresses_to_ask(chain: RosterChain) -> list[str]:
    """The latest roster's addresses, then each member's earliest, which a forger cannot alter."""
    earlier: dict[str, dict[str, None]] = {}
    for roster in chain.rosters:
        for member in roster.members:
            known = earlier.setdefault(member.name, {})
            if member.address and member.standing != "left" and len(known) < _ADDRESSES_PER_MEMBER:
                known[member.address] = None
    latest = _addresses(chain.latest)[: 2 * MAX_MEMBERS]
    addresses = dict.fromkeys([*latest, *(one for known in earlier.values() for one in known)])
    return list(addresses)[:_ADDRESSES_PER_ANSWER]


def _grace_s(
    choice: Choice, first: Collection[str], waiting: Collection[str], taken_s: float
) -> float | None:
    """How much longer to wait for the addresses in `waiting`, or None for no limit yet.

    Each roster is judged apart, by the answers from its own addresses. Invented members then
    cannot stand in for those of the roster that a forgery starts from.
    """
    address_sets = {(frozenset(_addresses(one)), one.rules.f) for one in choice.rosters}
    address_sets.add((frozenset(first), largest_f(len(first) + 1)))
    is_clear = not choice.has_forks
    for addresses, f in address_sets:
        agreeing = {answer.key for answer in choice.supporters if answer.address in addresses}
        if len(agreeing) <= max(1, f) and (silent := addresses.intersection(waiting)):
            if len(silent) > max(1, f):
                return None
            is_clear = False
    return _SHORT_GRACE_S if is_clear else max(_IDLE_TIMEOUT_S, _LONG_GRACE_FACTOR * taken_s)


async def find_group(
    signer: Signer,
    addresses: Iterable[str],
    peers: Sequence[str] = (),
    contacts: Collection[Contact] = (),
    call: Caller | None = None,
    least_grace_s: float = 0.0,
) -> RosterChain:
    """Return the history of rosters, asking these addresses and those that their answers name.

    Where histories conflict, `contacts` have a vote, and `peers`, which the user gave, break a tie.
    `call` takes the place of real connections. Late answers get at least `least_grace_s`.
    """
    fetch = partial(_fetch_history, call or call_and_identify, signer)
    loop = asyncio.get_running_loop()
    first = dict.fromkeys(filter(None, [*peers, *addresses]))
    asked = {address: asyncio.create_task(fetch(address)) for address in first}
    waiting, answers = dict(asked), list[Answer]()
    started_s, quorate_s, timeout_s = loop.time(), None, None
    try:
        while waiting and (timeout_s is None or timeout_s > 0):
            await asyncio.wait(
                waiting.values(), timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED
            )
            for address in [address for address, task in waiting.items() if task.done()]:
                if (task := waiting.pop(address)).exception() is not None:
                    continue
                answers.append(task.result())
                is_followed = address in first or len(asked) < _MAX_ASKED
                for other in _addresses_to_ask(answers[-1].chain) if is_followed else ():
                    if other not in asked:
                        task = asyncio.create_task(fetch(other))
                        asked[other] = waiting[other] = task
            if answers:
                # Counted from when enough had answered, so that late answers cannot renew it.
                quorate_s = loop.time() if quorate_s is None else quorate_s
                choice = choose(answers, contacts, peers, signer.name)
                grace_s = _grace_s(choice, first, waiting, quorate_s - started_s)
                if grace_s is None:
                    quorate_s = timeout_s = None
                else:
                    timeout_s = quorate_s + max(grace_s, least_grace_s) - loop.time()
    finally:
        for task in asked.values():
            task.cancel()
        outcomes = await asyncio.gather(*asked.values(), return_exceptions=True)
    if not answers:
        raise _explain_failures(signer, [one for one in outcomes if isinstance(one, BaseException)])
    choice = choose(answers, contacts, peers, signer.name)
    if choice.tied:
        raise _tie_error(choice)
    return choice.supporters[0].chain


def _tie_error(choice: Choice) -> BardError:
    sides = "".join(
        f"  One is shown at {join_names([printable(one.address) for one in branch[:5]])}.\n"
        for branch in choice.tied[:5]
    )
    return BardError(
        f"Members show different histories of the group after epoch {choice.rosters[-1].epoch}, "
        f"with equal support. Only one can be true.\n{sides}"
        "Try again when more members are back, or name only members that you trust with "
        "--peer HOST:PORT."
    )


def _explain_failures(signer: Signer, failures: Sequence[BaseException]) -> BaseException:
    """The most telling error to raise when no address gave a history."""
    for failure in failures:
        if isinstance(failure, UnknownVersion) or not isinstance(failure, BardError):
            return failure
    if any(isinstance(failure, UnknownKey) for failure in failures):
        return _not_in_roster(signer.name)
    reasons = "".join(f"  {str(failure).partition('. ')[0].rstrip('.')}.\n" for failure in failures)
    return Unreachable(
        f"No member of the group can be reached.\n{reasons}"
        "Ask any member where its node is now, and add --peer HOST:PORT."
    )


def _not_in_roster(name: str) -> UnknownKey:
    return UnknownKey(
        f"The group answers, but this key of {name} is not in its roster. Ask the group's "
        "authority to admit it; if that is done, try again when the members have caught up."
    )


def own_entry(roster: Roster, name: str, seed: MasterSeed) -> Member:
    """Return the member called `name`. Raises `UnknownKey` unless its keys come from `seed`."""
    member = roster.find(name)
    if member is None or member.keys != Member.from_seed(name, seed, "", 0).keys:
        raise _not_in_roster(name)
    return member


def read_only_signer(kit: Kit) -> Signer:
    """A signer with the kit's read-only key."""
    return Signer(kit.group, kit.name, READER, MasterSeed(kit.seed).reader())


async def find_with_kit(kit: Kit, peers: Sequence[str], call: Caller | None = None) -> RosterChain:
    """Find the kit's group through its contacts and `peers`, and check that it lists the kit."""
    for address in peers:
        split_address(address)
    addresses = [one.address for one in kit.contacts]
    chain = await find_group(read_only_signer(kit), addresses, peers, kit.contacts, call)
    own_entry(chain.latest, kit.name, MasterSeed(kit.seed))
    return chain


async def update_addresses(signer: Signer, roster: Roster, peers: Sequence[str]) -> Roster:
    """Return the roster with a new address for each member that proves its key at one of `peers`.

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
