"""One exclude pattern: from the text that a person wrote to a rule as in `.gitignore`."""

import os
import re
from pathlib import Path

from bard.archive.backup.sources import read_lines
from bard.archive.globs import BadGlob, Glob, escape
from bard.errors import BardError
from bard.text import printable

_BLANKS = " \t\xa0\u2009\u200b\u202f\u3000\ufeff"
_QUOTES = "\"'\u2018\u2019\u201a\u201c\u201d\u201e\xab\xbb"
_VARIABLE = re.compile(r"\\.|\$\$|\$(\w+)|\$\{(\w+)\}")
# What people write that means something else in a pattern, with what to tell them.
_SLIPS = (
    (r"\s#", "a comment needs a line of its own"),
    (r"\\\w", "folders are separated by /, not by a backslash"),
    (r"\{.*,.*\}|[,;]$|[,;\s]\s*\*\.", "each pattern needs a line or an --exclude of its own"),
    (r"^\$[{\w].*/", "variables are expanded only in an exclude file, and only if they are set"),
    (r"^!\s", "a space follows its !"),
    (r"^(--exclude|[-+] )", "it begins with an option or a sign; give the pattern alone"),
    (f"^[{_QUOTES}]|[{_QUOTES}]$", "it has a quotation mark at one end only"),
)


def read_patterns(path: Path) -> list[str]:
    """Read an exclude file, less its blank lines and comments, and expand its variables."""
    lines = (line for line in read_lines(path) if line.strip(_BLANKS).strip()[:1] not in ("", "#"))
    return [_VARIABLE.sub(_expand, line) for line in lines]


def _expand(found: re.Match[str]) -> str:
    """A variable's value. One that is not set stays as it is, since `$RECYCLE.BIN` is a name."""
    if found[0] == "$$":
        return "$"
    return escape(os.environ.get(found[1] or found[2] or "", "")) or found[0]


def _unwrap(text: str) -> str:
    """Take off the blanks and quotes around a pattern. A backslash keeps a last blank."""
    text = text.lstrip(_BLANKS)
    bare = text.rstrip(_BLANKS)
    if (len(bare) - len(bare.rstrip("\\"))) % 2:
        return text[: len(bare) + 1]
    is_quoted = len(bare) > 1 and bare[0] in _QUOTES and bare[-1] in _QUOTES
    return bare[1:-1] if is_quoted else bare


def _anchor(text: str) -> str:
    """Turn a leading `~/` into the home folder, and a leading `./` into `/`."""
    head, slash, rest = text.partition("/")
    if head == "." and rest:
        return slash + rest
    if slash and head.startswith("~") and (home := os.path.expanduser(head)) != head:
        return escape(home.rstrip("/")) + slash + rest
    return text


class Rule:
    """One pattern, which leaves out what it matches or, after a `!`, takes it back in."""

    def __init__(self, text: str) -> None:
        body = _unwrap(text)
        if not body.strip():
            raise BardError(
                "An exclude pattern is empty; remove it, or check the variable it is from."
            )
        self.text = text
        self.has_matched = False
        self.excludes = not body.startswith("!")
        if not self.excludes:
            body = _unwrap(body[1:]) if body[1:2] in _QUOTES else body[1:]
        body = _anchor(body)
        self.folders_only = body.endswith("/")
        body = body.removesuffix("/")
        self.is_anchored = "/" in body  # if not, it is matched against names
        self._is_rooted = body.startswith("/")
        self._pattern = os.fsencode(body.removeprefix("/"))
        self._floats = self._pattern.startswith(b"**/")
        if not self._pattern or (len(body) - len(body.rstrip("\\"))) % 2:
            raise BardError(
                f'"{printable(text)}" is not an exclude pattern; write it as in .gitignore.'
            )
        self._slip = next((why for sign, why in _SLIPS if re.search(sign, _unwrap(text))), None)
        try:
            self.matches = Glob(self._pattern).matches
        except BadGlob as error:
            self.matches, self._slip = Glob(b"").matches, str(error)

    def may_be_absolute(self, origin: bytes) -> bool:
        """Whether to try it on the absolute paths below `origin`.

        Wildcards alone must not reach above a source: `**/*/a` would match `a` at its top.
        """
        if self._is_rooted and b"**" not in self._pattern:
            return True
        return any(
            self._pattern.startswith(os.fsencode(escape(os.fsdecode(name))) + b"/")
            or name in self._pattern.split(b"/")
            or not (name.isascii() or self._pattern.isascii())
            for name in origin.split(b"/")
            if name
        )

    def swallows(self, folder: bytes) -> bool:
        """Whether it would leave out all of `folder` only because of where that lies."""
        any_entry = folder + b"/\0"
        return self.excludes and (
            self.matches(folder) or (self._floats and self.matches(any_entry))
        )

    def warning(self) -> str | None:
        """A sentence, if it matched nothing and is probably mistyped."""
        if self.has_matched or not (self._slip or (self.is_anchored and not self._floats)):
            return None
        cause = f": {printable(self._slip)}" if self._slip else ""
        return f'The pattern "{printable(self.text)}" matched nothing{cause}.'
