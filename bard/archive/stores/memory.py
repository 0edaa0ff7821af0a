"""An object store that lasts as long as its process."""

from bard.archive.store import Listed, check_object
from bard.errors import ObjectMissing


class MemoryStore:
    def __init__(self) -> None:
        self.objects: dict[str, bytes] = {}

    def put(self, name: str, data: bytes | bytearray | memoryview, headroom: bool = False) -> None:
        check_object(name, len(data))
        self.objects[name] = bytes(data)

    def get(self, name: str) -> bytes:
        try:
            return self.objects[name]
        except KeyError:
            raise ObjectMissing(f"There is no object {name}.") from None

    def list(self, prefix: str) -> list[Listed]:
        items = self.objects.copy().items()
        return sorted(Listed(name, len(data)) for name, data in items if name.startswith(prefix))

    def delete(self, name: str) -> None:
        self.objects.pop(name, None)
