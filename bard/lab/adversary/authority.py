"""What the authority does in a scenario: it rescues the log, and has its key replaced."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from random import Random

from bard.errors import BardError, Malformed
from bard.lab.adversary.coalition import Coalition
from bard.lab.sim.aftermath import CALM_S
from bard.lab.sim.events import Events
from bard.lab.sim.loop import Broken
from bard.node.node import Node
from bard.rsm.rescue import Rescue
from bard.storage.ledger import membership as m
from bard.storage.ledger.appointment import Appoint, Endorsement
from bard.wire.codec import digest
from bard.wire.keys import Key
from bard.wire.roster import Roster, largest_f
from bard.wire.signed import Signer

_PATIENCE_S = 4
_ATTEMPTS = 4
_FEWEST_SURVIVORS = 2


class Authority:
    def __init__(self, coalition: Coalition, events: Events, random: Random) -> None:
        self._coalition = coalition
        self._world = coalition.world
        self._events = events
        self._random = random
        self._usual_cut = self._world.network.is_cut

    # A rescue

    async def rescue(self) -> None:
        """Cut some members off, rescue the log without them, and readmit them when they are back.

        They keep running, so they may decide entries of their own, which the rescue must undo.
        """
        world, random = self._world, self._random
        survivors = random.sample(world.honest_nodes(), _FEWEST_SURVIVORS)
        before, node = survivors[0].group.roster, survivors[0]
        others = [one for one in before.seated() if all(one != s.group.me for s in survivors)]
        random.shuffle(others)
        fewest, most = len(before.seated()) - before.quorum(), len(others)
        if random.random() < 0.5:  # the cheats are to stay, and so are asked for their consent
            others.sort(key=world.cheats.__contains__)
            most = fewest
        gone = sorted(others[: random.randint(fewest, most)])
        self._coalition.are_too_many = self._are_cheats_too_many
        self._cut_off(gone)
        left_out = await self._carry_out(node, gone)
        await asyncio.sleep(random.choice([0, 3]))
        await self._bring_back(node)
        self._coalition.are_too_many = lambda: True
        await asyncio.gather(*(self._events.order(m.Readmit(name)) for name in left_out))
        f = min(before.rules.f, largest_f(len(node.group.roster.seated())))
        await self._events.change_f(f)
        # With more cheats, what was stored meanwhile may have too little parity for them.
        self._coalition.are_too_many = lambda: len(world.cheats) > 1

    def _are_cheats_too_many(self) -> bool:
        rosters = (node.group.roster for node in self._world.honest_nodes())
        return any(sum(map(one.is_seated, self._world.cheats)) > one.rules.f for one in rosters)

    def _cut_off(self, names: Collection[str]) -> None:
        world, network = self._world, self._world.network
        world.say(f"{', '.join(names)} cut off, and given up")
        world.apart = set(names)
        reached = max(node.group.height for node in world.honest_nodes())
        world.hashes = {height: one for height, one in world.hashes.items() if height < reached}

        def is_apart(label: str) -> bool:
            return label.partition("+")[0] in world.apart

        network.is_cut = lambda a, b: is_apart(a) != is_apart(b)
        network.relink()

    async def _carry_out(self, node: Node, gone: list[str]) -> list[str]:
        """Rescue the log, in the end without the cheats too. Returns who lost a seat by it."""
        world, chain, failure = self._world, node.replica.log.chain, ""
        known = len(chain.rescues)
        for _ in range(_ATTEMPTS):
            await world.until(
                lambda: "the log does not stall" * (not node.group.is_stalled()), CALM_S
            )
            try:
                plan = await node.rescuer.draft(gone, _PATIENCE_S)
                await node.rescuer.carry_out(Rescue.issue(world.authority, plan), _PATIENCE_S)
            except BardError as error:
                world.say(failure := f"the rescue fails: {error}")
                gone = sorted({*gone, *world.cheats})
            if len(chain.rescues) > known:
                epoch = max(chain.rescues)
                world.say(f"entry {chain.rescues[epoch].instance} is a rescue")
                former, after = chain.rosters[epoch : epoch + 2]
                return [name for name in former.seated() if not after.is_seated(name)]
        raise Broken(f"The honest survivors cannot be rescued: {failure}")

    async def _bring_back(self, informant: Node) -> None:
        world, serial = self._world, informant.replica.log.chain.rescue_serial()
        world.say("the network heals")
        world.network.is_cut = self._usual_cut
        world.network.relink()

        def lacking() -> str:
            for name in sorted(world.apart - world.cheats):
                node = world.current(name).node
                if node is None or node.replica.log.chain.rescue_serial() != serial:
                    return f"{name} was left out, and stays on a branch of its own"
            return ""

        await world.until(lacking, CALM_S)
        world.apart = set()

    # A new key

    async def replace_key(self) -> None:
        """Replace the key by order or by endorsements, and check that the old one is void."""
        world, events = self._world, self._events
        # Hashed, since the first key was drawn by the same seed, and could come up again.
        key = Key(digest(self._random.randbytes(32)))
        world.say("the authority's key is to be replaced")
        stale, is_appointed = events.sign(m.SetF(0)), self._random.random() < 0.5
        for _ in range(_ATTEMPTS):  # a change of the roster may void the endorsements
            roster = world.honest_nodes()[0].group.roster
            change = self._appoint(roster, key) if is_appointed else None
            await self._submit(change or events.sign(m.SetAuthority(key.public)))
            if any(one.group.roster.authority == key.public for one in world.honest_nodes()):
                break

        def lacking() -> str:
            obeyed = {node.group.roster.authority for node in world.honest_nodes()}
            return "the new key is not the authority" * (obeyed != {key.public})

        await world.until(lacking, CALM_S)
        world.authority = key
        for node in world.honest_nodes():
            with suppress(Malformed):
                node.ledger.roster_after(stale)
                raise Broken(f"{node.group.me} would obey the former authority")

    def _appoint(self, roster: Roster, key: Key) -> Appoint:
        world, wish, signed = self._world, Endorsement(roster.authority, key.public), []
        for name in roster.seated():
            number = roster[name].identity
            own_key = world.seeds[name].identity(number)
            signed.append(Signer(world.charter.group, name, number, own_key).sign(wish))
        return Appoint(key.public, tuple(signed))

    async def _submit(self, change: m.Change) -> None:
        """Give a change to the cheats first, so that it passes through their steps."""

        async def relay(node: Node) -> None:
            with suppress(BardError):
                await node.roster_sync.submit(change, _PATIENCE_S)

        cheats = map(self._world.current, self._coalition.names)
        if relaying := [one.spawn(relay(one.node)) for one in cheats if one.node]:
            await asyncio.wait(relaying)
        await self._events.submit(change)
