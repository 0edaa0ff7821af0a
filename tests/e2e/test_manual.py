"""Runs the commands of docs/guide/groups.md as they stand, each person in a folder of their own."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bard.home.folder import Home
from bard.lab.ports import reserve_ports
from bard.lab.processes import NodeProcess, wait_until
from bard.system import SWITCH
from bard.wire.keys import IDENTITIES, MasterSeed
from bard.wire.kit import read_kit
from tests.e2e.conftest import PATIENCE_S
from tests.e2e.members import convicted, status, write_files

MANUAL = Path(__file__).parents[2] / "docs/guide/groups.md"
FOUNDERS = ["attic", "barn", "cellar", "office", "studio"]
ROLES = {
    "Each founder": FOUNDERS,
    "The authority": ["authority"],
    "One member": ["barn"],
    "The newcomer": ["garage"],
}


class Person:
    def __init__(self, folder, address):
        self.folder = folder
        self.home = Home(folder / ".local/share/bard")
        self.node = None
        self.environment = {
            "HOME": str(folder),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}",
            "NAME": folder.name,
            SWITCH: os.environ.get(SWITCH, ""),
            "ADDRESS": str(address),
        }
        write_files(folder / "Documents")

    def start(self, block):
        with (self.folder / "output").open("a") as output:
            return subprocess.Popen(
                ["bash", "-ec", block],
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

    def run(self, block):
        code = self.start(block).wait(2 * PATIENCE_S)
        assert code == 0, block + (self.folder / "output").read_text()

    def is_linked_to(self, count):
        report = NodeProcess(self.home).status()
        return report is not None and sum(one["linked"] for one in report["members"]) >= count


def follow(block, people):
    role, _, manner = block.splitlines()[0].removeprefix("# ").partition(", ")
    actors = [people[name] for name in ROLES[role]]
    if manner == "left running":
        for actor in actors:
            actor.node = actor.start(block)
        others = sum(one.node is not None for one in people.values()) - 1
        assert wait_until(lambda: all(one.is_linked_to(others) for one in actors), PATIENCE_S)
        return
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda actor: actor.run(block), actors))
    for actor in actors:  # the post carries what was printed, and never a key or a kit
        for name in re.findall(r'> "?([\w$.]+)', block):
            letter = actor.folder / name.replace("$NAME", actor.folder.name)
            for other in people.values():
                if other is not actor:
                    shutil.copy(letter, other.folder)


def assert_keeps_its_secrets(person):
    kit = person.folder / f"{person.folder.name}.kit"
    seed = MasterSeed(read_kit(kit).seed)
    later = [seed.seed, seed.reader().seed, *(seed.identity(n).seed for n in range(1, IDENTITIES))]
    secrets = [*later, seed.identity(0).seed, seed.data_secret()]
    spellings = [*secrets, *(one.hex().encode() for one in secrets)]
    spellings += [repr(one)[2:-1].encode() for one in secrets]
    for path in (kit, person.home.identity_file):
        assert path.stat().st_mode & 0o777 == 0o600
        spellings.append(path.read_text().partition("-----\n")[2].splitlines()[1].encode())
    assert person.home.path.stat().st_mode & 0o777 == 0o700
    assert not person.home.seed_file.exists()
    process = Path(f"/proc/{person.home.running_pid()}")
    places = [*person.folder.rglob("*"), process / "cmdline", process / "environ"]
    for path in set(filter(Path.is_file, places)) - {kit, person.home.identity_file}:
        data = path.read_bytes()
        assert not any(one in data for one in spellings), path


def test_separate_homes_form_and_change_a_group_by_the_manual(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    names = [*FOUNDERS, "garage", "authority"]
    with reserve_ports(len(names)) as addresses:
        people = {n: Person(tmp_path / n, at) for n, at in zip(names, addresses, strict=True)}
        try:
            for block in blocks:
                follow(block, people)
            attic, homes = people["attic"], [people[name].home for name in FOUNDERS]
            members = status(people["garage"].home)["members"]
            assert {one["name"]: one["contribution"] >> 30 for one in members} == (
                dict.fromkeys(FOUNDERS, 100) | {"barn": 200}
            )
            assert convicted(homes) == set()
            attic.run("bard restore latest --kit attic.kit --target out; diff -r {,out/}Documents")
            assert "KEEP A COPY AWAY" in (attic.folder / "output").read_text()
            assert_keeps_its_secrets(people["garage"])
            assert (tmp_path / "authority/authority.key").stat().st_mode & 0o777 == 0o600
            assert not people["authority"].home.path.exists()
        finally:
            NodeProcess.stop_all([NodeProcess(one.home) for one in people.values()])
            for node in filter(None, (one.node for one in people.values())):
                node.kill()
                node.wait()
    for person in people.values():
        assert "Traceback" not in (person.folder / "output").read_text()
