"""Shell patterns over paths, read as git reads them: byte by byte, with `**` for any folders."""

import os
import re
import string
import unicodedata

_GRAPHIC = string.ascii_letters + string.digits + string.punctuation
_CLASSES = {
    b"alnum": string.ascii_letters + string.digits,
    b"alpha": string.ascii_letters,
    b"blank": " \t",
    b"cntrl": "".join(map(chr, [*range(32), 127])),
    b"digit": string.digits,
    b"graph": _GRAPHIC,
    b"lower": string.ascii_lowercase,
    b"print": _GRAPHIC + " ",
    b"punct": string.punctuation,
    b"space": " \t\n\r",
    b"upper": string.ascii_uppercase,
    b"xdigit": string.hexdigits,
}
_CLASS = re.compile(rb"\[:([^\]]*):\]")
_RANGE_END = re.compile(rb"-(?:\\(.)|([^\]]))", re.DOTALL)
_CHARACTER = re.compile(rb"\\?(.)", re.DOTALL)
_STAR = b"[^/]*"


class BadGlob(ValueError):
    """A pattern that can match nothing. Its text is a clause that says why."""


class Glob:
    """A pattern for whole paths. An accent in it matches however either side composes it."""

    def __init__(self, pattern: bytes) -> None:
        self._as_typed = _translate(pattern)
        self._composed = None if pattern.isascii() else _translate(_compose(pattern))

    def matches(self, path: bytes) -> bool:
        if self._as_typed.fullmatch(path):
            return True
        return self._composed is not None and bool(self._composed.fullmatch(_compose(path)))


def escape(text: str) -> str:
    """A pattern that matches just this text."""
    return re.sub(r"[*?\[\\]", r"\\\g<0>", text)


def _compose(name: bytes) -> bytes:
    text = name.decode("utf-8", "surrogateescape")
    return unicodedata.normalize("NFC", text).encode("utf-8", "surrogateescape")


def _translate(pattern: bytes) -> re.Pattern[bytes]:
    *folders, last = _names(pattern)
    parts = [b"(?:[^/]+/)*" if _is_any_depth(name) else _join(name) + b"/" for name in folders]
    parts.append(b".+" if _is_any_depth(last) else _join(last))
    return re.compile(b"".join(parts), re.DOTALL)


def _is_any_depth(name: list[bytes]) -> bool:
    return len(name) > 1 and set(name) == {_STAR}


def _join(name: list[bytes]) -> bytes:
    """The expression for one name. Only its last star backtracks, so many stars stay quick."""
    runs = [b""]
    for token in name:
        if token == _STAR:
            runs.append(b"")
        else:
            runs[-1] += token
    middle = b"".join(b"(?>[^/]*?%s)" % run for run in runs[1:-1])
    return runs[0] + middle + (_STAR + runs[-1] if len(runs) > 1 else b"")


def _names(pattern: bytes) -> list[list[bytes]]:
    """Split a pattern at its slashes, into an expression for each character or wildcard."""
    names: list[list[bytes]] = [[]]
    at = 0
    while found := _CHARACTER.match(pattern, at):
        at = found.end()
        if found[0] == b"\\":
            raise BadGlob("it ends in a backslash")
        if found[1] == b"/":
            names.append([])
        elif found[0] == b"[":
            members, at = _bracket(pattern, at)
            listed = b"".join(b"\\x%02x" % byte for byte in sorted(members - {ord("/")}))
            names[-1].append(b"[%s]" % listed if listed else b"(?!)")
        else:
            names[-1].append({b"*": _STAR, b"?": b"[^/]"}.get(found[0]) or re.escape(found[1]))
    return names


def _bracket(pattern: bytes, at: int) -> tuple[set[int], int]:
    """Read the set that opens just before `at`. Returns its bytes, and where it ends."""
    is_negated = pattern[at : at + 1] in (b"!", b"^")
    first = at = at + is_negated
    members: set[int] = set()
    while at == first or pattern[at : at + 1] != b"]":
        if named := _CLASS.match(pattern, at):
            if named[1] not in _CLASSES:
                raise BadGlob(f"there is no class {os.fsdecode(named[0])}")
            members.update(_CLASSES[named[1]].encode())
            at = named.end()
        elif low := _CHARACTER.match(pattern, at):
            members.add(low[1][0])
            at = low.end()
            if high := _RANGE_END.match(pattern, at):
                members.update(range(low[1][0], (high[1] or high[2])[0] + 1))
                at = high.end()
        else:
            raise BadGlob("its [ is never closed; write \\[ for the character itself")
    return set(range(256)) - members if is_negated else members, at + 1
