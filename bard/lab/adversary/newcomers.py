"""Two newcomers race with one code, by the calls that `bard join` makes."""

import asyncio
from random import Random

from bard.client.membership.door import Door
from bard.errors import BardError
from bard.lab.sim.events import Events
from bard.lab.sim.loop import Broken
from bard.lab.sim.network import Endpoint
from bard.net.bootstrap import UnknownKey
from bard.net.transport import Parcel, Peer, Unreachable
from bard.storage.ledger.invites import OpenInvite, WithdrawInvite
from bard.wire import invite_code
from bard.wire.invite_code import InviteCode
from bard.wire.roster import Member
from bard.wire.signed import Signer

_LASTS_MS = 10 * 365 * 86_400_000  # whatever the clocks show


class Newcomers:
    """Checks that an open code admits exactly one, and a withdrawn one nobody."""

    def __init__(self, events: Events, random: Random) -> None:
        self._events = events
        self._world = events.world
        self._random = random
        self._refused: list[str] = []

    async def race(self) -> None:
        world, events, random = self._world, self._events, self._random
        seated = world.honest_nodes()[0].group.roster.seated()
        addresses = tuple(random.sample(seated, invite_code.MOST_ADDRESSES))
        secret = random.randbytes(invite_code.SECRET_BYTES)
        code = InviteCode(invite_code.VERSION, world.charter.group, secret, addresses)
        key, is_withdrawn = code.signer().key.public, random.random() < 0.25
        await events.order(OpenInvite(key, world.wall_ms() + _LASTS_MS))
        if is_withdrawn:
            await events.order(WithdrawInvite(key))
        entries = [world.enrol(), world.enrol()]
        machines = {one.name: world[one.name] for one in entries}
        del world.machines[-len(entries) :]  # until one has a home
        world.say(f"two newcomers try one {'withdrawn ' * is_withdrawn}code")
        refusals = await asyncio.gather(*(self._join(code, one) for one in entries))
        self._refused += [one.name for one, why in zip(entries, refusals, strict=True) if why]
        if (count := refusals.count("")) != (0 if is_withdrawn else 1):
            raise Broken(f"One code admits {count} newcomers: {' '.join(refusals)}")
        if not is_withdrawn:
            world.machines.append(admitted := machines[entries[refusals.index("")].name])
            await events.arrive(admitted)

    def check(self) -> None:
        """Fail if a newcomer that was refused has got in since."""
        for node in self._world.honest_nodes():
            for name in filter(node.group.roster.find, self._refused):
                raise Broken(f"{name} was refused, and is in the roster")

    async def _join(self, code: InviteCode, entry: Member) -> str:
        """Returns why the newcomer was refused, or nothing."""
        door = Door(code, (), entry, self._world.seeds[entry.name], self._call)
        try:
            await door.enter(await door.look())
        except BardError as error:
            self._world.say(f"{entry.name} is refused: {error}".replace("\n", " "))
            return str(error)
        return ""

    async def _call(
        self, signer: Signer, address: str, request: Parcel, patience_s: float
    ) -> tuple[bytes, Parcel]:
        world = self._world
        endpoint = Endpoint(world.network, "a newcomer", Peer(signer.name, signer.identity))
        try:
            answer = await endpoint.call(address, request, patience_s)
        except Unreachable:
            running = [one for one in world.network.endpoints if one.peer.name == address]
            if running and not any(one.knows(endpoint) for one in running):
                raise UnknownKey(f"{address} does not know this key.") from None
            raise
        return world.key_at(address), answer
