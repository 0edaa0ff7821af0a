"""The API's routes for checks, repairs, proofs and the roster: all that needs the whole node."""

from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any

from bard.doubt import Doubt
from bard.errors import Malformed
from bard.home.answers import Checkup, ExportedProof, ObjectCheck, TrashedObject
from bard.home.status import Versions
from bard.node.disk import free_bytes
from bard.node.http.json_list import JsonList
from bard.node.node import Node
from bard.rsm.records import Verdict
from bard.rsm.rescue import Rescue
from bard.storage.ledger import evidence
from bard.storage.ledger.membership import Change
from bard.storage.owner import inspection
from bard.storage.roster_sync import Rosters
from bard.wire.codec import decode, decode_any, encode
from bard.wire.versions import NEWEST

Query = Mapping[str, str]
# The result is sent as it is if it is bytes, and else as JSON.
Action = Callable[[Query, bytes], Awaitable[object]]


def _name(query: Query) -> str:
    if "name" not in query:
        raise Malformed("The request names no object. Add ?name=NAME.")
    return query["name"]


class NodeActions:
    """One handler for each route. `Api` has checked the request's signature by then."""

    def __init__(self, node: Node, shards_dir: Path) -> None:
        self._node = node
        self._shards_dir = shards_dir
        self._overdue: inspection.Overdue = {}

    def routes(self) -> dict[tuple[str, str], Action]:
        return {
            ("GET", "/v1/doubt"): self._doubt,
            ("GET", "/v1/version"): self._version,
            ("GET", "/v1/trash"): self._trash,
            ("POST", "/v1/survey"): self._survey,
            ("POST", "/v1/check"): self._check,
            ("POST", "/v1/repair"): self._repair,
            ("POST", "/v1/checkup"): self._checkup,
            ("GET", "/v1/evidence"): self._evidence,
            ("GET", "/v1/rosters"): self._rosters,
            ("POST", "/v1/rosters"): self._change_roster,
            ("POST", "/v1/rescue/plan"): self._plan_rescue,
            ("POST", "/v1/rescue"): self._rescue,
        }

    async def _doubt(self, query: Query, body: bytes) -> Doubt:
        return await self._node.owner.find_doubt(query.get("prefix", ""))

    async def _version(self, query: Query, body: bytes) -> Versions:
        return Versions(group=self._node.group.roster.version, node=NEWEST)

    async def _trash(self, query: Query, body: bytes) -> JsonList:
        owner, now_ms = self._node.owner, self._node.group.now_ms
        await owner.surveyed()
        found = JsonList()
        async for page in owner.trash.contents():
            found.extend(
                TrashedObject(
                    name, size, wall_ms, max(0, end_ms - now_ms), bool(owner.current(name))
                )
                for name, size, wall_ms, end_ms in page
            )
        return found

    async def _survey(self, query: Query, body: bytes) -> dict[str, Any]:
        return {"unanswered": await inspection.survey(self._node.owner)}

    async def _check(self, query: Query, body: bytes) -> ObjectCheck:
        name, read_data = _name(query), "read_data" in query
        found = await inspection.inspect(self._node.owner, name, read_data, self._overdue)
        return ObjectCheck(found.tolerates, found.lost, found.unanswered, found.lied)

    async def _repair(self, query: Query, body: bytes) -> dict[str, Any]:
        return {"repaired": await self._node.repairer.repair(_name(query))}

    async def _checkup(self, query: Query, body: bytes) -> Checkup:
        group, catalogue = self._node.group, self._node.owner.catalogue
        oldest = {name: catalogue.oldest_lease_ms(name) for name in group.roster.seated()}
        shards_dir = self._shards_dir
        return Checkup(
            members=await self._node.diagnostics.check_members(),
            free_bytes=free_bytes(shards_dir if shards_dir.exists() else shards_dir.parent),
            lease_ms=group.rules.lease_ms,
            lease_left_ms={
                name: leased_ms + group.rules.lease_ms - group.now_ms
                for name, leased_ms in oldest.items()
                if leased_ms is not None
            },
        )

    async def _evidence(self, query: Query, body: bytes) -> list[ExportedProof]:
        log = self._node.replica.log
        return [
            ExportedProof(
                accused=(verdict := decode(certified.note, Verdict)).accused,
                kind=verdict.kind,
                height=verdict.height,
                text=evidence.explain(verdict),
                export=evidence.export(log.chain, certified),
            )
            for certified in log.verdicts.values()
        ]

    async def _rosters(self, query: Query, body: bytes) -> bytes:
        chain = self._node.replica.log.chain
        return encode(Rosters(chain.charter, tuple(chain.handovers)))

    def _rescue_patience_s(self) -> float:
        """Long enough for a node that has just started to find that the log is stalled."""
        rules = self._node.group.rules
        return max(10_000, rules.heartbeat_ms + 6 * rules.turn_timeout_ms) / 1000

    async def _plan_rescue(self, query: Query, body: bytes) -> bytes:
        without = decode(body, list[str])
        return encode(await self._node.rescuer.draft(without, self._rescue_patience_s()))

    async def _rescue(self, query: Query, body: bytes) -> dict[str, Any]:
        await self._node.rescuer.carry_out(decode(body, Rescue), self._rescue_patience_s())
        return {"epoch": self._node.group.roster.epoch}

    async def _change_roster(self, query: Query, body: bytes) -> dict[str, Any]:
        group = self._node.group
        timeout_ms = max(30_000, 6 * group.rules.turn_timeout_ms + 2 * group.rules.heartbeat_ms)
        await self._node.roster_sync.submit(decode_any(body, Change), timeout_ms / 1000)
        return {"epoch": group.roster.epoch}
