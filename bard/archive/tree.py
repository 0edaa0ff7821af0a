"""Reading a snapshot's tree. Nothing stored is trusted to be a safe name."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from blake3 import blake3

from bard.archive.pages import LoadPage, children, leaves, load_referenced
from bard.archive.records import Entry, Gap, Ref, Snapshot, Type, decode_page, encode
from bard.archive.workers import is_damage
from bard.errors import BardError, Malformed
from bard.text import printable


class Found(NamedTuple):
    """An entry, with its path in the snapshot."""

    path: bytes
    entry: Entry


class Problem(NamedTuple):
    """A path that could not be read or written, in whole or in part."""

    path: bytes
    reason: str


class NoSuchPath(BardError):
    """A snapshot does not hold what was asked for."""


def join(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name


def split(path: bytes) -> list[bytes]:
    return path.split(b"/") if path else []


def stored_path(typed: bytes) -> bytes:
    """A path as a snapshot holds it: normalised, less any leading `/` and `..`."""
    parts = os.path.normpath(typed).split(b"/")
    return b"/".join(part for part in parts if part not in (b"", b".", b".."))


def is_within(path: bytes, folders: Iterable[bytes]) -> bool:
    """Whether `path` is one of `folders` or lies below one."""
    return any(not folder or (path + b"/").startswith(folder + b"/") for folder in folders)


def is_safe_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


def link_key(entry: Entry) -> bytes:
    """Return a key that is the same for all the names of one hard-linked file."""
    # The file may have changed, or its inode number been reused, between its two names.
    same = entry.inode, entry.type, entry.content, entry.target, entry.device, entry.mtime
    return blake3(encode(same)).digest()


def read_entries(ref: Ref, load: LoadPage) -> list[Entry]:
    """The entries in one page of a folder. Their names are not yet known to be safe."""
    entries = decode_page(load_referenced(ref, load), list[Entry])
    if len({entry.name for entry in entries}) != ref.size or len(entries) != ref.size:
        raise Malformed("A stored folder does not match the reference to it.")
    return entries


class Tree:
    """One snapshot's files and folders, read page by page as they are needed."""

    def __init__(self, snapshot: Snapshot, load: LoadPage) -> None:
        self._snapshot = snapshot
        self._load = load
        self.root = snapshot.root
        self.short_id = snapshot.id[:8]

    def walk(self, paths: Sequence[bytes] = ()) -> Iterator[Found | Problem]:
        """Yield everything at or below `paths`, and the folders above them.

        Each folder comes before its entries. An unknown path is refused at once, before the walk
        starts.
        """
        wanted = sorted({stored_path(path) for path in paths}, key=split)
        if not wanted or b"" in wanted:
            return self._walk_below(b"", self._snapshot.root)
        return self._walk_chains([self._chain_to(path) for path in wanted])

    def walk_all(self, enters: Callable[[Found], bool]) -> Iterator[Found | Problem]:
        """Everything but the insides of the folders that `enters` turns down."""
        return self._walk_below(b"", self.root, enters)

    def look_up(self, path: bytes) -> Found:
        return self._chain_to(path)[-1]

    def entries(self, refs: Iterable[Ref]) -> Iterator[Entry]:
        """Yield one folder's entries in order of name. Raises at the first that is lost."""
        for entry in self._entries(refs):
            if isinstance(entry, BardError):
                raise BardError(
                    f"Part of snapshot {self.short_id} cannot be read. {entry} See `bard status`."
                )
            if is_safe_name(entry.name):
                yield entry

    def gaps(self) -> Iterator[Gap]:
        for ref in leaves(self._snapshot.gaps, self._load):
            yield from decode_page(load_referenced(ref, self._load), list[Gap])

    def _walk_chains(self, chains: list[list[Found]]) -> Iterator[Found | Problem]:
        above: set[bytes] = set()
        whole: set[bytes] = set()
        for chain in chains:
            if any(found.path in whole for found in chain):
                continue
            yield from (found for found in chain if found.path not in above)
            above.update(found.path for found in chain)
            path, entry = chain[-1]
            whole.add(path)
            if entry.type is Type.FOLDER:
                yield from self._walk_below(path, entry.content)

    def _chain_to(self, path: bytes) -> list[Found]:
        """The folders that lead to `path`, outermost first, and then its own entry."""
        chain: list[Found] = []
        here, refs = b"", self._snapshot.root
        for name in split(path):
            entry = self._find(refs, name)
            if entry is None:
                raise NoSuchPath(
                    f"Snapshot {self.short_id} has no {printable(path)}; "
                    f"`bard ls {self.short_id}` lists what it holds."
                )
            here = join(here, name)
            chain.append(Found(here, entry))
            refs = entry.content if entry.type is Type.FOLDER else ()
        return chain

    def _find(self, refs: Sequence[Ref], name: bytes) -> Entry | None:
        while position := bisect_right(refs, name, key=lambda ref: ref.first):
            ref = refs[position - 1]
            if ref.depth == 0:
                entries = read_entries(ref, self._load)
                return next((entry for entry in entries if entry.name == name), None)
            refs = children(ref, self._load)
        return None

    def _walk_below(
        self, path: bytes, refs: Sequence[Ref], enters: Callable[[Found], bool] = bool
    ) -> Iterator[Found | Problem]:
        stack = [self._entries(refs)]
        while stack:
            entry = next(stack[-1], None)
            if entry is None:
                stack.pop()
                path = path.rpartition(b"/")[0]
            elif isinstance(entry, BardError):
                yield Problem(path or b".", f"Some of its entries are lost. {entry}")
            elif not is_safe_name(entry.name):
                reason = f'It holds the unsafe name "{printable(entry.name)}", which is refused.'
                yield Problem(path or b".", reason)
            else:
                yield (found := Found(join(path, entry.name), entry))
                if entry.type is Type.FOLDER and enters(found):
                    path = found.path
                    stack.append(self._entries(entry.content))

    def _entries(self, refs: Iterable[Ref]) -> Iterator[Entry | BardError]:
        """A folder's entries. A lost page yields its error and hides no other page."""
        for ref in refs:
            try:
                if ref.depth:
                    yield from self._entries(children(ref, self._load))
                else:
                    yield from read_entries(ref, self._load)
            except BardError as error:
                if not is_damage(error):
                    raise
                yield error
