"""Tags as restic takes them: a comma separates two, and a list asks for all of its tags."""

from collections.abc import Iterable

from bard.archive.records import Snapshot
from bard.text import printable

DEVICE_TAG = "device:"  # then a name. The node puts it on each snapshot that a device sends


def split_tags(lists: Iterable[str]) -> tuple[str, ...]:
    """The tags in these lists, each once, as a snapshot holds them."""
    tags = (printable(tag.strip()) for text in lists for tag in text.split(","))
    return tuple(dict.fromkeys(filter(None, tags)))


def has_tags(snapshot: Snapshot, tag_list: str) -> bool:
    """Whether it has every tag in the list. An empty list asks for a snapshot without tags."""
    held = split_tags(snapshot.tags)  # An older release stored a list as one tag.
    wanted = split_tags([tag_list])
    return set(wanted) <= set(held) if wanted else not held


def devices_of(snapshot: Snapshot) -> tuple[str, ...]:
    """The name of the device that sent a snapshot, or none if it was made in the node's home."""
    tags = split_tags(snapshot.tags)
    return tuple(tag.removeprefix(DEVICE_TAG) for tag in tags if tag.startswith(DEVICE_TAG))
