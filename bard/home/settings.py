"""Settings: a member's own in `bard.toml`, and the group's as they are chosen at its founding."""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bard.errors import BardError, UnknownVersion
from bard.net.address import Address
from bard.net.limit import UNLIMITED, Limit
from bard.text import read_text
from bard.units import format_duration, parse_duration_ms, parse_size
from bard.wire.roster import (
    LONGEST_UNDO_WINDOW_MS,
    MAX_MEMBERS,
    MIN_MEMBERS,
    Member,
    Rules,
    largest_f,
)

VERSION = 1
DEFAULT_CONTRIBUTION = 10 << 30
DEFAULT_UNDO_WINDOW_MS = 14 * 86_400_000  # of a new member; in a local group it is 0
_LIMIT = 2**50  # of every number in a roster


class Settings(NamedTuple):
    """The contents of `bard.toml`, with the defaults."""

    listen: Address | None = Address("0.0.0.0", 7401)  # None: the node only dials
    api: Address = Address("127.0.0.1", 7501)
    parity: int | None = None  # None: f, but at least 1
    repair_after_ms: int = 86_400_000
    fault: str | None = None
    max_backup_age_ms: int | None = None
    upload_limit: Limit = UNLIMITED
    download_limit: Limit = UNLIMITED
    api_hosts: tuple[str, ...] = ()
    log_format: str = "text"
    client_only: bool = False
    finished_sources: tuple[str, ...] = ()
    notify: tuple[str, ...] = ()
    notify_reminder_ms: int = 3 * 86_400_000
    notify_away_after_ms: int | None = None


def _whole_number(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise BardError(f"{text!r} is not a whole number. Write one, as in 2.")
    return int(text)


def _undo_window_ms(text: str) -> int:
    if (ms := 0 if text == "0" else parse_duration_ms(text)) > LONGEST_UNDO_WINDOW_MS:
        raise BardError(
            f"{text!r} is too long. The most is {format_duration(LONGEST_UNDO_WINDOW_MS)}."
        )
    return ms


def parse_log_format(text: str) -> str:
    if text.lower() not in ("text", "json"):
        raise BardError(f"{text!r} is not a log format. Write text or json.")
    return text.lower()


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise BardError(f"{text!r} is neither true nor false. Write one of the two.")
    return text.lower() == "true"


def _host_names(text: str) -> tuple[str, ...]:
    names = tuple(text.replace(",", " ").split())
    for name in names:
        if not re.fullmatch(r"[\w.-]+|[0-9a-fA-F]*(:[0-9a-fA-F]*){2,7}", name, re.ASCII):
            raise BardError(f"{name!r} is not a host. Write it bare, as in attic.example.net.")
    return names


def _lines(text: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, text.split("\n"))))


def _notice_urls(text: str) -> tuple[str, ...]:
    """Check only their shape. The error does not quote one, since it may hold a password."""
    if not all(re.match(r"[A-Za-z][A-Za-z0-9+.-]*://", url) for url in _lines(text)):
        raise BardError('One is not a URL. Write Apprise URLs, as in "ntfys://my-topic".')
    return tuple(dict.fromkeys(_lines(text)))


class _Setting(NamedTuple):
    """How one key is read: the field that it sets, its parser, and its least value."""

    field: str
    parse: Callable[[str], Any]
    least: int = 1


_MEMBER = {
    "parity": _Setting("parity", _whole_number),
    "repair_after": _Setting("repair_after_ms", parse_duration_ms),
}
_FILE = _MEMBER | {
    "listen": _Setting("listen", lambda text: Address.parse(text) if text else None),
    "upload_limit": _Setting("upload_limit", Limit.parse),
    "download_limit": _Setting("download_limit", Limit.parse),
    "api": _Setting("api", Address.parse),
    "api_hosts": _Setting("api_hosts", _host_names),
    "log_format": _Setting("log_format", parse_log_format),
    "client_only": _Setting("client_only", _boolean, least=0),
    "max_backup_age": _Setting("max_backup_age_ms", parse_duration_ms),
    "finished_sources": _Setting("finished_sources", _lines),
    "notify": _Setting("notify", _notice_urls),
    "notify_reminder": _Setting("notify_reminder_ms", parse_duration_ms),
    "notify_away_after": _Setting("notify_away_after_ms", parse_duration_ms),
    "fault": _Setting("fault", lambda text: text or None),
}
_GROUP = {
    "f": _Setting("f", _whole_number, least=0),
    "turn_timeout": _Setting("turn_timeout_ms", parse_duration_ms),
    "heartbeat": _Setting("heartbeat_ms", parse_duration_ms),
    "max_response_time": _Setting("max_response_time_ms", parse_duration_ms),
    "recovery_grace": _Setting("recovery_grace_ms", parse_duration_ms),
    "lease": _Setting("lease_ms", parse_duration_ms),
    "audit_period": _Setting("audit_period_ms", parse_duration_ms),
    "checkpoint_interval": _Setting("checkpoint_interval", _whole_number),
}
_OWN_ENTRY = {
    "contribution": _Setting("contribution", parse_size, least=0),
    "undo_window": _Setting("undo_window_ms", _undo_window_ms, least=0),
}
_ROSTER = _GROUP | _OWN_ENTRY
_CHOICES = _ROSTER | _MEMBER


def _parse(key: str, text: str, table: Mapping[str, _Setting]) -> Any:
    if key not in table:
        raise BardError(f"{key!r} is not a setting. {_suggest(key, table)}")
    setting = table[key]
    try:
        value = setting.parse(text.strip())
    except BardError as error:
        raise BardError(f"{key}: {error}") from None
    if isinstance(value, int) and value < setting.least:
        raise BardError(f"{key}: {text!r} is too small. Write a value above zero.")
    if isinstance(value, int) and value >= _LIMIT:
        raise BardError(f"{key}: {text!r} is too large. Write a smaller value.")
    return value


def _suggest(key: str, known: Iterable[str]) -> str:
    from difflib import get_close_matches

    close = get_close_matches(key.lower(), list(known), n=1)
    return f"Did you mean {close[0]!r}?" if close else f"The settings are {', '.join(known)}."


def read_settings(path: Path) -> Settings:
    text = read_text(path)
    try:
        return _parse_file(text)
    except BardError as error:
        raise BardError(f"{path}: {error}") from None


def _parse_file(text: str) -> Settings:
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.rstrip("\n").split("\n")
        line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
        raise BardError(
            f"Cannot read {line.strip()!r}: {error}. "
            'Write each setting once, with text in plain quotes, as in repair_after = "1d".'
        ) from None
    version = document.pop("version", VERSION)
    if str(version) != str(VERSION):
        raise UnknownVersion("settings file", version)
    fields = {}
    for key, value in document.items():
        if key in _OWN_ENTRY:
            raise BardError(
                f"{key!r} is in the group's roster. Remove the line, and change it with "
                f"`bard group set {key}=...`."
            )
        if key in _ROSTER:
            raise BardError(
                f"{key!r} is in the group's roster, and one member cannot change it. "
                "Remove the line; it is chosen with --set when the group is made."
            )
        if isinstance(value, dict):
            raise BardError(f"Settings are not grouped in sections. Remove the line [{key}].")
        if key in ("api_hosts", "finished_sources", "notify") and isinstance(value, list):
            value = "\n".join(map(str, value))
        parsed = _parse(key, str(value), _FILE)
        fields[_FILE[key].field] = parsed
    return Settings(**fields)


def check_parity(parity: int | None, members: int) -> None:
    """Raise if this parity leaves no data shard in a group of this size."""
    if parity is not None and parity > members - 2:
        raise BardError(
            f"parity = {parity} leaves no room for data on {members - 1} other members. "
            f"Use at most {members - 2}."
        )


class SettingChoices:
    """The `KEY=VALUE` pairs that a group is made with."""

    def __init__(self, assignments: Iterable[str] = ()) -> None:
        self._texts: dict[str, str] = {}
        self._values: dict[str, int] = {}
        for assignment in assignments:
            key, equals, text = (part.strip() for part in assignment.partition("="))
            if not equals:
                raise BardError(f"{assignment!r} lacks a value. Write KEY=VALUE, as in lease=30d.")
            self._values[key] = _parse(key, text, _CHOICES)
            self._texts[key] = " ".join(text.split())

    @property
    def contribution(self) -> int:
        return self._values.get("contribution", DEFAULT_CONTRIBUTION)

    @property
    def parity(self) -> int | None:
        return self._values.get("parity")

    def undo_window_ms(self, default: int = 0) -> int:
        return self._values.get("undo_window", default)

    def rules(self, members: int) -> Rules:
        """Make the rules for a group of this size. Raises if the choices do not fit it."""
        if not MIN_MEMBERS <= members <= MAX_MEMBERS:
            raise BardError(f"A group has {MIN_MEMBERS} to {MAX_MEMBERS} members, not {members}.")
        check_parity(self.parity, members)
        return self._rules(members)

    def rules_of_one(self) -> Rules:
        """Make the rules for a group that its founder starts alone."""
        return self._rules(1)

    def _rules(self, members: int) -> Rules:
        chosen = {_GROUP[key].field: value for key, value in self._values.items() if key in _GROUP}
        rules = Rules(**({"f": largest_f(members)} | chosen))
        if rules.f > largest_f(members):
            raise BardError(
                f"f = {rules.f} needs {3 * rules.f + 2} members (3f+2), and there are {members}. "
                f"Add members, or use f = {largest_f(members)}."
            )
        return rules

    def differences(self, rules: Rules, member: Member, settings: Settings) -> list[str]:
        """List the chosen keys that an existing member has other values for."""
        actual = (
            {key: getattr(rules, setting.field) for key, setting in _GROUP.items()}
            | {key: getattr(settings, setting.field) for key, setting in _MEMBER.items()}
            | {"contribution": member.contribution, "undo_window": member.undo_window.ms}
            | {"parity": settings.parity or max(1, rules.f)}
        )
        return [key for key, value in self._values.items() if actual[key] != value]

    def settings_text(self, listen: Address | None, api: Address) -> str:
        """Return the text of a member's first `bard.toml`."""
        parity, repair_after = self._values.get("parity"), self._texts.get("repair_after", "1d")
        return f"""\
# This member's own settings. The node reads them when it starts.
version = {VERSION}

# Where the other members connect, and where the `bard` command does.
# With listen = "", the node opens no port for members and takes part over the links that it dials.
listen = "{listen or ""}"
api = "{api}"

# Caps on all traffic with the other members. Hours are local time.
# upload_limit = "08:00-23:00 4Mbit/s, 20Mbit/s"
# download_limit = "5MiB/s"

# Where to send word when something goes wrong: Apprise URLs. Try them with `bard notify test`.
# notify = ["ntfys://my-topic"]

# How many members each object can lose. Default: the group's f, but at least 1.
{"# parity = 1" if parity is None else f"parity = {parity}"}

# How long a member may be away before the shards that it holds are rebuilt elsewhere.
repair_after = "{repair_after}"
"""
