"""What a listing may lack because some members have not said what they hold."""

from collections.abc import Callable
from dataclasses import dataclass

from bard.text import join_names


@dataclass(frozen=True)
class Doubt:
    """The objects that a listing may have left out, and the members who could tell.

    It is false when there are none. Ask for it before listing, since it can clear in between.
    """

    unheard: tuple[str, ...] = ()  # the members whose lists would settle it
    names: tuple[str, ...] = ()  # objects seen in part, whose other shards they may hold
    is_unbounded: bool = False  # they are so many that they may hold objects never seen at all

    def __bool__(self) -> bool:
        return self.is_unbounded or bool(self.names)

    def about(self, matters: Callable[[str], bool]) -> "Doubt":
        """The same doubt, narrowed to the objects whose names `matters` accepts."""
        narrowed = Doubt(self.unheard, tuple(filter(matters, self.names)), self.is_unbounded)
        return narrowed or Doubt()

    @property
    def cause(self) -> str:
        """A clause that names the members."""
        verb = "has" if len(self.unheard) == 1 else "have"
        return f"{join_names(self.unheard)} {verb} not been heard from"

    @property
    def remedy(self) -> str:
        """A sentence that tells the user when to try again."""
        who = f"{self.unheard[0]} is" if len(self.unheard) == 1 else "they are"
        return f"Try again when {who} back."
