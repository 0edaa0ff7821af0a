"""The list of a member's devices, in its node's home. No other member knows it."""

import json
import re
from pathlib import Path

import msgspec
from msgspec.structs import replace

from bard.errors import BardError, UnknownVersion
from bard.home.answers import DeviceStatus
from bard.home.folder import replace_private
from bard.net.hello import Refused
from bard.text import join_names, read_text
from bard.units import format_time

VERSION = 1
MAX_DEVICES = 32
CODE_USED = (
    "This code has been used, and a code works once. If that was not you, run "
    "`bard device remove {name}` in the node's home now. `bard device add NAME` makes another."
)
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,31}")
_SEEN_STEP_MS = 3_600_000  # so that a connection seldom costs a write


class Device(msgspec.Struct, frozen=True):
    """One device. Its keys are public ones."""

    name: str
    code_key: bytes  # good only for joining
    added_ms: int
    expires_ms: int  # of its code
    key: bytes = b""  # its own, once it has joined
    seen_ms: int = 0


class Registry:
    """The devices by name. Each change is on disk before it counts."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> dict[str, Device]:
        """Read the file. It is read at each use, so a damaged one stops devices and no node."""
        if not self._path.exists():
            return {}
        try:
            document = json.loads(read_text(self._path))
            if (version := document["version"]) != VERSION:
                raise UnknownVersion(f"file {self._path.name}", version)
            return {one.name: one for one in msgspec.convert(document["devices"], list[Device])}
        except (ValueError, TypeError, KeyError, msgspec.ValidationError) as error:
            raise BardError(
                f"{self._path} is damaged ({error}). Delete it, and add the devices again."
            ) from None

    def _write(self, devices: dict[str, Device]) -> None:
        document = {"version": VERSION, "devices": msgspec.to_builtins(list(devices.values()))}
        replace_private(self._path, json.dumps(document, indent=2).encode() + b"\n")

    def add(self, name: str, code_key: bytes, now_ms: int, lasts_ms: int) -> None:
        """List a new device, or give one that has not joined a new code in place of its old one."""
        if not _NAME.fullmatch(name):
            raise BardError(
                f"{name!r} cannot name a device. Use up to 32 letters, digits, . _ and -."
            )
        devices = self.read()
        if name in devices and devices[name].key:
            raise BardError(
                f"There is a device {name} already. Choose another name, or first run "
                f"`bard device remove {name}`."
            )
        if name not in devices and len(devices) >= MAX_DEVICES:
            raise BardError(f"A member has at most {MAX_DEVICES} devices. Remove one first.")
        self._write(devices | {name: Device(name, code_key, now_ms, now_ms + lasts_ms)})

    def remove(self, name: str) -> None:
        devices = self.read()
        if devices.pop(name, None) is None:
            known = f"There are {join_names(sorted(devices))}." if devices else "There are none."
            raise BardError(f"There is no device {name!r}. {known}")
        self._write(devices)

    def admit(self, key: bytes, now_ms: int) -> Device:
        """The device that may connect with this key, which is its own or its code's."""
        devices = self.read()
        device = next((one for one in devices.values() if key in (one.key, one.code_key)), None)
        if device is None:
            raise Refused("device-removed")
        if key != device.key and now_ms >= device.expires_ms:
            raise Refused("code-used" if device.key else "code-expired")
        return device

    def note_seen(self, device: Device, now_ms: int) -> None:
        if abs(now_ms - device.seen_ms) >= _SEEN_STEP_MS:
            self._write(self.read() | {device.name: replace(device, seen_ms=now_ms)})

    def join(self, code_key: bytes, key: bytes, now_ms: int) -> None:
        """Give a device its own key. The same call may come again, if its answer was lost."""
        device, devices = self.admit(code_key, now_ms), self.read()
        if device.key == key:
            return
        if device.key:
            raise BardError(CODE_USED.format(name=device.name))
        if any(key in (one.key, one.code_key) for one in devices.values()):
            raise BardError("A device needs a key of its own. Run `bard device join` again.")
        self._write(devices | {device.name: replace(device, key=key, seen_ms=now_ms)})

    def report(self, now_ms: int) -> list[DeviceStatus]:
        return [
            DeviceStatus(
                name=name,
                state="joined" if one.key else "invited" if now_ms < one.expires_ms else "expired",
                added=format_time(one.added_ms),
                expires=None if one.key else format_time(one.expires_ms),
                last_seen=format_time(one.seen_ms) if one.seen_ms else None,
            )
            for name, one in sorted(self.read().items())
        ]
