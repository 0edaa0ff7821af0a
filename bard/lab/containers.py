"""Makes a group in the volumes of a compose file. It can be cut short anywhere and run again."""

import shutil
from pathlib import Path

from bard.errors import BardError
from bard.home.folder import CHARTER, Home, read_charter, replace_private, sync_folder, sync_path
from bard.home.settings import SettingChoices
from bard.lab.cluster import create_group
from bard.net.address import Address

PEER_PORT, API_PORT = 7401, 7501
VAULT, HOMES = Path("/vault"), Path("/homes")


def member_names(size: int) -> list[str]:
    return [f"node{number}" for number in range(1, size + 1)]


def set_up(vault: Path, volumes: Path, size: int, choices: SettingChoices) -> list[str]:
    """Make the group unless it exists, and put each home in its volume.

    Returns what to tell the user. A group that exists is never replaced, even in part.
    """
    rules, group = choices.rules(size), vault / "group"
    homes = {name: Home(volumes / name / "home") for name in member_names(size)}
    if not all(path.is_dir() for path in (vault, *(home.path.parent for home in homes.values()))):
        raise BardError(
            f"{vault} and {volumes} lack the volumes of {size} nodes. This command is for the "
            "setup service of a compose file: run `docker compose up -d`."
        )
    if group.exists():
        news = "The group exists, and keeps its settings."
    elif any(home.path.exists() for home in homes.values()):
        return ["The group exists, but its vault is empty: the kits there are lost."]
    else:
        draft = vault / "draft"
        shutil.rmtree(draft, ignore_errors=True)
        api = Address("0.0.0.0", API_PORT)
        create_group(draft, rules, choices, [(Address(name, PEER_PORT), api) for name in homes])
        # A container's address changes when it is reconnected, so it listens on all.
        settings = choices.settings_text(Address("0.0.0.0", PEER_PORT), api).encode()
        for name in homes:
            replace_private(Home(draft / name).settings_file, settings)
        draft.rename(group)
        sync_folder(vault)
        news = f"Made a group of {size}, with f = {rules.f}."
    if (founders := len(read_charter(group / CHARTER).open().members)) != size:
        raise BardError(
            f"These volumes hold a group of {founders}, not {size}. Start this one under another "
            "name with `docker compose -p NAME up -d`, or erase the old with `down --volumes`."
        )
    for name, home in homes.items():
        _move_home(group / name, home.path)
    return [news] + [
        f"{name} has lost its home. Recover it from {group}/kits/{name}.kit: "
        "see docs/guide/docker.md."
        for name, home in homes.items()
        if not home.identity_file.exists()
    ]


def _move_home(source: Path, target: Path) -> None:
    """Move a new home from the vault to its node's volume, durably.

    The source is removed, so that a lost home is never replaced by one that forgot its votes.
    """
    if not source.exists():
        return
    if not target.exists():
        arriving = target.with_suffix(".new")
        shutil.rmtree(arriving, ignore_errors=True)
        shutil.copytree(source, arriving)
        for path in (*arriving.iterdir(), arriving):
            sync_path(path)
        arriving.rename(target)
        sync_folder(target.parent)
    shutil.rmtree(source)
    sync_folder(source.parent)
