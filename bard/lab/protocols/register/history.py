"""A checker for histories of a register whose writes do not overlap. It knows no protocol."""

from collections.abc import Sequence
from typing import Literal

import msgspec


class Operation(msgspec.Struct):
    kind: Literal["read", "write"]
    value: str | None  # None is the value before any write
    began: int
    ended: int | None = None
    aborted: bool = False

    def precedes(self, other: "Operation") -> bool:
        return self.ended is not None and self.ended < other.began

    def __str__(self) -> str:
        return "read without a value" if self.aborted else f"{self.kind} of {self.value!r}"


def irregular_reads(history: Sequence[Operation]) -> list[Operation]:
    """The reads that returned neither the last value written before them nor a concurrent one."""
    writes = sorted((one for one in history if one.kind == "write"), key=lambda one: one.began)

    def is_regular(read: Operation) -> bool:
        before = [None, *(write.value for write in writes if write.precedes(read))]
        during = [one.value for one in writes if not one.precedes(read) and not read.precedes(one)]
        return read.value in [before[-1], *during]

    returned = (one for one in history if one.kind == "read" and one.ended and not one.aborted)
    return [read for read in returned if not is_regular(read)]
