"""A whole group on this machine: one folder, and one background process for each node."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from bard.client.membership.new_home import create_home
from bard.errors import BardError
from bard.home.folder import CHARTER, Home, Identity, read_charter, write_private
from bard.home.settings import SettingChoices, read_settings
from bard.lab.ports import reserve_ports
from bard.lab.processes import NodeProcess, wait_until
from bard.net.address import Address
from bard.rsm.certificates import RosterChain
from bard.text import join_names
from bard.wire.armor import armor
from bard.wire.codec import encode
from bard.wire.keys import Key, MasterSeed
from bard.wire.kit import Kit, format_kit
from bard.wire.roster import Charter, Member, Rules

DEFAULT_NODES = 5
AUTHORITY_VERSION = 1
_START_TIMEOUT_S = 120.0
_LINK_TIMEOUT_S = 60.0
_DYING_S = 1.0  # for how long a process that was killed can still look alive

Faults = Mapping[str, str]  # by member; an empty name overrides the node's own settings


class Cluster:
    """The nodes of a local group, which it starts and stops."""

    def __init__(self, path: Path) -> None:
        """Open a group that `Cluster.up` has made before."""
        self.path = path.resolve()
        if not (self.path / CHARTER).is_file():
            raise BardError(f"There is no group in {path}. Make one with `bard cluster up {path}`.")
        self.roster = read_charter(self.path / CHARTER).open()
        self.nodes = [NodeProcess(Home(self.path / one.name)) for one in self.roster.members]
        self.newcomers = [NodeProcess(home) for home in self._newcomers_homes()]

    def _newcomers_homes(self) -> Iterator[Home]:
        """The homes beside the founders' of members that joined later, each under its own name."""
        group = read_charter(self.path / CHARTER).group
        for home in map(Home, sorted(self.path.iterdir())):
            with suppress(BardError, OSError):
                identity, name = home.read_identity(), home.path.name
                if (identity.group, identity.name) == (group, name) and not self.roster.find(name):
                    yield home

    @classmethod
    def up(
        cls, path: Path, size: int | None, choices: SettingChoices, faults: Faults | None = None
    ) -> "Cluster":
        """Make the group unless it exists, and start every node."""
        if (path / CHARTER).exists():
            cluster = cls(path)
            cluster._check_unchanged(size, choices)
            cluster.start(cluster.present(), faults)
            return cluster
        size = DEFAULT_NODES if size is None else size
        rules = choices.rules(size)
        if unknown := sorted(set(faults or ()) - {f"node{n}" for n in range(1, size + 1)}):
            raise BardError(f"{unknown[0]!r} is no member. Name one of node1 to node{size}.")
        with reserve_ports(2 * size) as addresses:
            create_group(
                path, rules, choices, list(zip(addresses[::2], addresses[1::2], strict=True))
            )
            cluster = cls(path)
            cluster.start(cluster.nodes, faults)
        return cluster

    def __getitem__(self, name: str) -> NodeProcess:
        for node in (nodes := [*self.nodes, *self.newcomers]):
            if node.name == name:
                return node
        names = join_names([node.name for node in nodes])
        raise BardError(f"{name!r} is not in this group. Its members are {names}.")

    def present(self) -> list[NodeProcess]:
        """The nodes whose homes still exist. A lost one must not keep the rest from starting."""
        founders = (node for node in self.nodes if node.home.identity_file.exists())
        return [*founders, *self.newcomers]

    def start(self, nodes: Sequence[NodeProcess], faults: Faults | None = None) -> None:
        """Start these nodes, and wait until they answer and are linked.

        On failure, those that were not running before are stopped again.
        """
        self._assign_faults(nodes, faults or {})
        were_stopped = [node for node in nodes if not node.is_running()]
        try:
            self._await_answers(nodes)
            self._await_links(nodes)
        except BaseException:
            self.stop(were_stopped)
            raise

    def stop(self, nodes: Sequence[NodeProcess]) -> None:
        NodeProcess.stop_all(nodes)

    def _assign_faults(self, nodes: Sequence[NodeProcess], faults: Faults) -> None:
        """Set the fault that each node will start with. Raises if a named node is running."""
        named = [self[name] for name in faults]
        if not wait_until(lambda: not any(node.is_running() for node in named), _DYING_S):
            name = next((node for node in named if node.is_running()), named[0]).name
            raise BardError(
                f"{name} is running, and takes a fault only when it starts. "
                f"Stop it first: bard cluster stop {self.path} {name}"
            )
        for node in nodes:
            node.fault = faults.get(node.name)

    def _await_answers(self, nodes: Sequence[NodeProcess]) -> None:
        silent = list(nodes)

        def all_answer() -> bool:
            for node in silent:
                node.keep_running()  # every time: one killed just now still looked alive
            silent[:] = [node for node in silent if node.status() is None]
            return not silent

        if not wait_until(all_answer, _START_TIMEOUT_S):
            raise BardError(f"{silent[0].name} does not answer. See {silent[0].home.log_file}.")

    def _await_links(self, nodes: Sequence[NodeProcess]) -> None:
        def missing() -> list[tuple[str, str]]:
            for node in nodes:
                node.keep_running()
            reports = {node.name: report for node in self.present() if (report := node.status())}
            members = [(name, one) for name, report in reports.items() for one in report["members"]]
            evicted = {one["name"] for _, one in members if one["state"] == "evicted"}
            # One that has left is in no report but perhaps its own, and gets no links.
            listed = {one["name"] for name, one in members if one["name"] != name}
            expected, started = (reports.keys() & listed) - evicted, {node.name for node in nodes}
            pairs = [(name, one["name"]) for name, one in members if not one["linked"]]
            return [(a, b) for a, b in pairs if a != b and {a, b} <= expected and {a, b} & started]

        if not wait_until(lambda: not missing(), _LINK_TIMEOUT_S) and (pairs := missing()):
            name, peer = pairs[0]
            raise BardError(f"{name} has no link to {peer}. See {self[name].home.log_file}.")

    def _check_unchanged(self, size: int | None, choices: SettingChoices) -> None:
        """Raise if the size or settings that were asked for are not the existing group's."""
        if size not in (None, len(self.nodes)):
            raise BardError(
                f"The group in {self.path} has {len(self.nodes)} nodes. "
                "Leave out --nodes, or name a new folder."
            )
        for node in (one for one in self.present() if one not in self.newcomers):
            settings = read_settings(node.home.settings_file)
            if keys := choices.differences(self.roster.rules, self.roster[node.name], settings):
                raise BardError(
                    f"The group in {self.path} exists, with another {join_names(keys)}. "
                    "--set applies to a new group: leave it out, or name a new folder."
                )


def create_group(
    path: Path, rules: Rules, choices: SettingChoices, addresses: Sequence[tuple[Address, Address]]
) -> None:
    """Write a new group's homes and kits, given each member's peer and API address."""
    places = {f"node{number}": pair for number, pair in enumerate(addresses, start=1)}
    for name in (*places, "kits", "authority.key"):
        if os.path.lexists(path / name):
            raise BardError(f"{path} holds no whole group, but has a {name}. Name a new folder.")
    authority = Key(os.urandom(32))
    seeds = {name: MasterSeed(os.urandom(32)) for name in places}
    members = [
        Member.from_seed(
            name, seeds[name], str(listen), choices.contribution, choices.undo_window_ms()
        )
        for name, (listen, _) in places.items()
    ]
    charter = Charter.issue(authority, rules, members)
    roster = charter.open()

    (path / "kits").mkdir(mode=0o700, parents=True)
    secret = encode((AUTHORITY_VERSION, charter.group, authority.seed))
    write_private(path / "authority.key", armor(secret, "authority key").encode())
    for name, seed in seeds.items():
        kit = Kit.for_member(charter.group, roster, name, seed)
        write_private(path / "kits" / f"{name}.kit", format_kit(kit).encode())
        identity = Identity.from_seed(charter.group, name, seed)
        settings = choices.settings_text(*places[name])
        create_home(Home(path / name), RosterChain(charter), identity, settings)
    write_private(path / CHARTER, encode(charter))  # last, since it marks the group as whole
