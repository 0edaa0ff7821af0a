"""Notices that name the packs which no backup may build on: they are being pruned, or are lost.

A notice is never taken back. It goes when its packs have gone, so a prune that was killed or is
suspended blocks nothing, and any later one can finish its work.
"""

import os
from collections.abc import Iterable
from typing import NamedTuple

from bard.archive.keys import Keys
from bard.archive.sealing import open_record, seal_record
from bard.archive.store import ObjectStore
from bard.archive.workers import is_damage
from bard.errors import BardError, ObjectMissing

PREFIX = "retired/"
_PACKS_PER_NOTICE = 50_000


class RetirementNotices(NamedTuple):
    """The packs that each readable notice retires, and the names of the unreadable notices."""

    packs_by_name: dict[str, list[str]]
    unreadable: list[str]

    @property
    def packs(self) -> set[str]:
        return {pack for packs in self.packs_by_name.values() for pack in packs}


def read_notices(store: ObjectStore, keys: Keys) -> RetirementNotices:
    """Fetch every notice.

    Call this before listing packs: if a notice has gone by then, so have its packs.
    """
    notices = RetirementNotices({}, [])
    for name, _ in store.list(PREFIX):
        try:
            notices.packs_by_name[name] = open_record(keys, name, store.get(name), list[str])
        except ObjectMissing:
            continue
        except BardError as error:
            if not is_damage(error):
                raise
            notices.unreadable.append(name)
    return notices


def retire(store: ObjectStore, keys: Keys, packs: Iterable[str]) -> None:
    """Store notices that name `packs`, so that no backup builds on them."""
    names = sorted(packs)
    for start in range(0, len(names), _PACKS_PER_NOTICE):
        name = PREFIX + os.urandom(16).hex()
        notice = seal_record(keys, name, names[start : start + _PACKS_PER_NOTICE])
        store.put(name, notice, headroom=True)
