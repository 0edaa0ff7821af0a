"""What the deterministic core asks of its host."""

from dataclasses import dataclass, field

NEVER = 2**62  # as a deadline


@dataclass
class Effects:
    """One batch of work for the host.

    The host applies `persist`, makes it durable if `sync` is set, and only then sends.
    """

    persist: dict[str, bytes | None] = field(default_factory=dict)  # None deletes the key
    sync: bool = False
    send: list[tuple[str, bytes]] = field(default_factory=list)
    deadline_ms: int = NEVER


class Journal:
    """Collects writes until the next batch of effects."""

    def __init__(self) -> None:
        self._effects = Effects()

    def write(self, key: str, value: bytes | None) -> None:
        """Set a key, or delete it with None. A crash may lose this write, with all later ones."""
        self._effects.persist[key] = value

    def write_before_sending(self, key: str, value: bytes | None) -> None:
        """Set a key, and have the batch made durable before any of its packets leave."""
        self.write(key, value)
        self._effects.sync = True

    def take(self) -> Effects:
        effects, self._effects = self._effects, Effects()
        return effects
