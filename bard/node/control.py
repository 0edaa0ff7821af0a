"""What a member can have its node do, besides storing objects. The API routes calls here."""

from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any

from bard.errors import Malformed
from bard.node.disk import free_bytes
from bard.node.node import Node
from bard.rsm.records import Verdict
from bard.storage import evidence, inspection
from bard.storage.liaison import Rosters
from bard.storage.membership import Change
from bard.wire.codec import decode, decode_any, encode

Query = Mapping[str, str]
# The result is sent as it is if it is bytes, and else as JSON.
Action = Callable[[Query, bytes], Awaitable[object]]


def _name(query: Query) -> str:
    if "name" not in query:
        raise Malformed("The request names no object. Add ?name=NAME.")
    return query["name"]


class Control:
    def __init__(self, node: Node, shards_dir: Path) -> None:
        self._node = node
        self._shards_dir = shards_dir

    def routes(self) -> dict[tuple[str, str], Action]:
        return {
            ("POST", "/v1/survey"): self._survey,
            ("POST", "/v1/check"): self._check,
            ("POST", "/v1/repair"): self._repair,
            ("POST", "/v1/checkup"): self._checkup,
            ("GET", "/v1/evidence"): self._evidence,
            ("GET", "/v1/rosters"): self._rosters,
            ("POST", "/v1/rosters"): self._change_roster,
        }

    async def _survey(self, query: Query, body: bytes) -> dict[str, Any]:
        return {"unanswered": await inspection.survey(self._node.owner)}

    async def _check(self, query: Query, body: bytes) -> dict[str, Any]:
        found = await inspection.inspect(self._node.owner, _name(query), "read_data" in query)
        return found._asdict()

    async def _repair(self, query: Query, body: bytes) -> dict[str, Any]:
        return {"repaired": await self._node.repairer.repair(_name(query))}

    async def _checkup(self, query: Query, body: bytes) -> dict[str, Any]:
        group, catalogue = self._node.group, self._node.owner.catalogue
        oldest = {name: catalogue.oldest_lease_ms(name) for name in group.roster.seated()}
        shards_dir = self._shards_dir
        return {
            "members": await self._node.checkup.examine(),
            "free_bytes": free_bytes(shards_dir if shards_dir.exists() else shards_dir.parent),
            "lease_ms": group.rules.lease_ms,
            "lease_left_ms": {
                name: leased_ms + group.rules.lease_ms - group.now_ms
                for name, leased_ms in oldest.items()
                if leased_ms is not None
            },
        }

    async def _evidence(self, query: Query, body: bytes) -> list[dict[str, Any]]:
        log = self._node.replica.log
        return [
            {
                "accused": (verdict := decode(notarized.note, Verdict)).accused,
                "kind": verdict.kind,
                "height": verdict.height,
                "text": evidence.explain(verdict),
                "export": evidence.export(log.chain, notarized),
            }
            for notarized in log.verdicts.values()
        ]

    async def _rosters(self, query: Query, body: bytes) -> bytes:
        chain = self._node.replica.log.chain
        return encode(Rosters(chain.charter, tuple(chain.handovers)))

    async def _change_roster(self, query: Query, body: bytes) -> dict[str, Any]:
        group = self._node.group
        patience_ms = max(30_000, 6 * group.rules.turn_timeout_ms + 2 * group.rules.heartbeat_ms)
        await self._node.liaison.submit(decode_any(body, Change), patience_ms / 1000)
        return {"epoch": group.roster.epoch}
