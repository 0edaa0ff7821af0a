"""Where a node listens."""

from typing import NamedTuple

from bard.errors import BardError
from bard.net.address import split_address


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        address = cls(*split_address(text))
        if address.port == 0:
            raise BardError(
                f"Nobody could find port 0. Choose one, as in {cls(address.host, 7401)}."
            )
        return address

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
