"""One member's folder: what is in it, and who is running on it."""

import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bard.errors import BardError, Malformed
from bard.system.durability import flush
from bard.wire.armor import armor, decode_versioned, naming, read_armored, unarmor
from bard.wire.codec import Count, Hash, Name, Record, encode
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import VERSION as CHARTER_VERSION
from bard.wire.roster import Charter
from bard.wire.signed import Signer

CHARTER = "charter"
IDENTITY_VERSION = 1
_IDENTITY = "node identity"


class Identity(Record, frozen=True):
    """The secrets that a node runs with. The master seed, and so every later key, is not here."""

    version: int
    group: Hash
    name: Name
    number: Count
    key_seed: Hash
    data_secret: Hash

    @classmethod
    def from_seed(cls, group: bytes, name: str, seed: MasterSeed, number: int = 0) -> "Identity":
        key = seed.identity(number)
        return cls(IDENTITY_VERSION, group, name, number, key.seed, seed.data_secret())

    def signer(self) -> Signer:
        return Signer(self.group, self.name, self.number, Key(self.key_seed))

    def __repr__(self) -> str:
        return f"Identity({self.name}, {self.number})"


def default_path() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "bard"


def sync_folder(path: Path) -> None:
    """Make the folder's entries durable, after a file was created, renamed or deleted in it."""
    sync_path(path, os.O_DIRECTORY)


def sync_path(path: Path, flags: int = 0) -> None:
    descriptor = os.open(path, os.O_RDONLY | flags)
    try:
        flush(descriptor)
    finally:
        os.close(descriptor)


def write_private(path: Path, data: bytes) -> None:
    """Durably create a file that only its owner can read. It never replaces one."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        flush(file.fileno())
    sync_folder(path.parent)


def replace_private(path: Path, data: bytes) -> None:
    """Like `write_private`, but atomically replace any file of that name."""
    path = path.resolve()
    fresh = path.with_name(f".{path.name}.new")
    fresh.unlink(missing_ok=True)
    try:
        write_private(fresh, data)
        fresh.replace(path)
    finally:
        fresh.unlink(missing_ok=True)
    sync_folder(path.parent)


@contextmanager
def removed_on_failure(paths: Iterable[Path]) -> Iterator[None]:
    """If the block raises, delete those of these files that it has made."""
    new = [path for path in paths if not os.path.lexists(path)]
    try:
        yield
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.unlink()
        raise


def read_charter(path: Path) -> Charter:
    try:
        charter = decode_versioned(path.read_bytes(), Charter, CHARTER_VERSION, "group charter")
        charter.open()
    except (OSError, Malformed) as error:
        reason = f"{error.strerror}." if isinstance(error, OSError) else error
        raise BardError(f"Cannot read {path}: {reason}\nEvery member has a copy of it.") from None
    return charter


class Home:
    """The paths in a member's folder, and the lock that gives it one node."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.settings_file = path / "bard.toml"
        self.charter_file = path / CHARTER
        self.identity_file = path / "identity.key"
        self.seed_file = path / "seed.key"  # only between `init` and `join`
        self.authority_file = path / "authority.key"  # only where `group start` ran
        self.device_file = path / "device.key"  # in a device's home, in place of an identity
        self.addresses_file = path / "addresses"  # where a device looks for its node
        self.devices_file = path / "devices.json"  # in a node's home
        self.kit_path_file = path / "kit.path"  # where `join` wrote the kit, for `doctor`
        self.bare_kit_file = path / "kit.bare"  # marks that the founder's kit knows no member yet
        self.database_file = path / "state.db"
        self.shards_dir = path / "shards"
        self.cache_dir = path / "cache"
        self.schedules_file = path / "schedules.json"
        self.runs_file = path / "runs.json"
        self.runs_lock_file = path / "runs.lock"  # held while schedules run
        self.pid_file = path / "bard.pid"
        self.log_file = path / "bard.log"

    def create(self, charter: Charter, identity: Identity, settings_text: str | None) -> None:
        """Write a new home's files. With no `settings_text`, the settings that are there stay."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.shards_dir.mkdir(exist_ok=True)
        self.cache_dir.mkdir(exist_ok=True)
        if settings_text is not None:
            write_private(self.settings_file, settings_text.encode())
        replace_private(self.charter_file, encode(charter))
        # Last, since it is what makes the folder a home.
        write_private(self.identity_file, armor(encode(identity), _IDENTITY).encode())
        sync_folder(self.path.parent)

    @contextmanager
    def being_made(self) -> Iterator[None]:
        """Make the folder now, to know that we can, and remove it if it stays empty."""
        made = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            if not os.access(self.path, os.W_OK):
                raise BardError(f"Cannot write in {self.path}. Name another folder with --home.")
            yield
        finally:
            with suppress(OSError):
                for path in made:
                    path.rmdir()

    def is_device(self) -> bool:
        return self.device_file.exists()

    def require_backups(self) -> None:
        """Raise unless this home can back up: it is a member's or a device's."""
        if not self.is_device():
            self.read_identity()

    def refuse_device(self) -> None:
        """Raise if this is a device's home."""
        if self.is_device():
            raise self.device_refusal()

    def device_refusal(self) -> BardError:
        return BardError(
            f"{self.path} is a device's home, and a device can only add backups and read them. "
            "Run this command in the home of the member's node."
        )

    def read_identity(self) -> Identity:
        self.refuse_device()
        if not self.identity_file.exists():
            if self.seed_file.exists():
                raise BardError(
                    f"{self.path} has keys, but is in no group yet. Send your card to the group's "
                    "authority, then run `bard join INVITATION --kit FILE`."
                )
            raise BardError(
                f"{self.path} is not a member's home. Name one with --home or BARD_HOME, "
                "or make a group on this machine with `bard cluster up DIR`.\n"
                "`bard init` starts a new member, and `bard recover` replaces a lost home."
            )
        with naming(self.identity_file):
            data = unarmor(read_armored(self.identity_file), _IDENTITY)
            return decode_versioned(data, Identity, IDENTITY_VERSION, _IDENTITY)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Hold the home for this process's node, or raise if another has it.

        It locks the folder and the pid file. The kernel drops both locks when the process dies.
        """
        with ExitStack() as stack:
            folder = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, folder)
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                pid = self.running_pid()
                who = "Another node" if pid is None else f"Another node (process {pid})"
                raise BardError(
                    f"{who} is already running on {self.path}. "
                    "A home has one node: stop that one first."
                ) from None
            # Written and locked before it gets its name, so a locked pid file is never stale.
            fresh = self.pid_file.with_suffix(".pid.new")
            file = stack.enter_context(fresh.open("w"))
            fcntl.flock(file, fcntl.LOCK_EX)
            print(os.getpid(), file=file, flush=True)
            fresh.replace(self.pid_file)
            stack.callback(self.pid_file.unlink, missing_ok=True)
            yield

    def running_pid(self) -> int | None:
        """Return the node's process id, or None. A pid file that nobody has locked is stale."""
        try:
            with self.pid_file.open("rb") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except BlockingIOError:
                    return int(file.read())
        except (FileNotFoundError, NotADirectoryError):
            pass
        return None
