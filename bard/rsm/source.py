"""What a replica needs from the layer above in order to propose."""

from typing import Protocol

from bard.rsm.records import MAX_BATCH_BYTES

COMMAND_BYTES = MAX_BATCH_BYTES - (8 << 10)  # the rest is for the batch's other fields


class Source(Protocol):
    """Where this member's own commands come from."""

    def has_commands(self, now_ms: int) -> bool:
        """Whether to announce work, so that the log runs at once and not at its next heartbeat."""

    def commands(self, now_ms: int) -> tuple[list[bytes], bool]:
        """The commands to propose, and whether more are waiting.

        They take up to `COMMAND_BYTES`, counting 5 more for each. The proposal may fail, so they
        stay due until the service has applied them.
        """
