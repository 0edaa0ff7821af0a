"""An object store in a local folder, for tests and benchmarks."""

import os
from contextlib import suppress
from pathlib import Path

from bard.archive.store import Listed, check_object
from bard.errors import BardError, ObjectMissing, ObjectUnreadable
from bard.system.durability import flush

_SUFFIX = ".object"


class FolderStore:
    """One file per object, all in one folder, with `+` in place of `/`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def path_of(self, name: str) -> Path:
        check_object(name)
        return self._folder / (name.replace("/", "+") + _SUFFIX)

    def put(self, name: str, data: bytes | bytearray | memoryview, headroom: bool = False) -> None:
        check_object(name, len(data))
        try:
            self._write_durably(self.path_of(name), data)
        except OSError as error:
            raise BardError(f"Cannot write to {self._folder}: {error.strerror}.") from None

    def get(self, name: str) -> bytes:
        try:
            return self.path_of(name).read_bytes()
        except FileNotFoundError:
            raise ObjectMissing(f"There is no object {name}.") from None
        except OSError as error:
            raise ObjectUnreadable(f"Cannot read the object {name}: {error.strerror}.") from None

    def list(self, prefix: str) -> list[Listed]:
        found = []
        try:
            for path in self._folder.iterdir():
                name = path.name.removesuffix(_SUFFIX).replace("+", "/")
                if path.name.endswith(_SUFFIX) and name.startswith(prefix):
                    with suppress(FileNotFoundError):
                        found.append(Listed(name, path.stat().st_size))
        except OSError as error:
            raise BardError(f"Cannot list {self._folder}: {error.strerror}.") from None
        return sorted(found)

    def delete(self, name: str) -> None:
        try:
            self.path_of(name).unlink(missing_ok=True)
        except OSError as error:
            raise BardError(f"Cannot delete the object {name}: {error.strerror}.") from None

    def _write_durably(self, path: Path, data: bytes | bytearray | memoryview) -> None:
        draft = self._folder / f"{os.urandom(8).hex()}.draft"
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                flush(file.fileno())
            os.rename(draft, path)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
        folder_fd = os.open(self._folder, os.O_RDONLY)
        try:
            flush(folder_fd)
        finally:
            os.close(folder_fd)
