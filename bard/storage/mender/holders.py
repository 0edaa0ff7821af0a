"""What the other holders say of one coding, and what follows from that. Nothing here is proven."""

from collections.abc import Collection, Mapping

from bard.storage.ledger.shares import lenders_of
from bard.storage.owner import patch_code
from bard.storage.patch_records import Holding
from bard.storage.records import StoreInfo
from bard.wire.roster import Roster


class Holders:
    def __init__(
        self,
        roster: Roster,
        info: StoreInfo,
        roots: tuple[bytes, ...],
        answers: Mapping[str, Holding | None],
        newcomers: Collection[str],
    ) -> None:
        """`roots` are the true ones, if our patch has them. `newcomers` came after the owner."""
        self.info = info
        self.held = {
            name: one
            for name, one in answers.items()
            if one and one.index < info.width and (not roots or roots[one.index] == one.root)
        }
        lenders = lenders_of(roster, info.owner)
        self.depths = {name: one.depth for name, one in self.held.items() if name in lenders}
        places = len({info.index, *(self.held[name].index for name in self.depths)})
        # The width has a place for each member that was absent, so it only bounds the parity.
        spare = info.width - info.k
        were_absent = (set(lenders) & set(answers)) - {*self.held, *newcomers}
        self.parity = max(min(spare, max(1, roster.rules.f)), spare - len(were_absent))
        self.shortfall = info.k + self.parity - places

    def depth_of(self, count: int, *more: int) -> int:
        """The greatest depth that so many of the lenders claim, or of `more` besides."""
        return next(iter(sorted([*self.depths.values(), *more], reverse=True)[count - 1 :]), 0)

    def are_enough(self, own_depth: int, without: Collection[str]) -> bool:
        """Whether they and we could give the object back."""
        held = (one for name, one in self.held.items() if name not in without)
        depths = {one.index: one.depth for one in sorted(held, key=lambda one: one.depth)}
        depths[self.info.index] = own_depth
        return patch_code.is_enough(self.info.k, list(depths.values()))
