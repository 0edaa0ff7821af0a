"""The errors that cross package boundaries."""


class BardError(Exception):
    """A failure that the user can act on. Its text gives the cause and the next step."""


class Malformed(BardError):
    """Bytes from a peer or a file that do not parse or do not verify. Never our own bug."""


class UnknownVersion(Malformed):
    """A format that this release does not read."""

    def __init__(self, what: str, version: object) -> None:
        super().__init__(
            f"This {what} has format version {version}, which this bard cannot read. Upgrade bard."
        )


class ObjectMissing(BardError):
    """No object has this name."""


class ObjectUnreadable(BardError):
    """The object exists, but too little of it can be reached. Other objects may be fine."""
