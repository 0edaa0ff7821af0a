"""Each mistake in founding, joining or opening a kit gets a refusal of its own."""

import io
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from bard.cli.main import main
from bard.client.membership.recovery import next_identity
from bard.errors import BardError
from bard.home.folder import Home
from bard.wire.keys import MasterSeed
from bard.wire.kit import format_kit, read_kit
from bard.wire.roster import Member

NAMES = ("attic", "barn", "cellar")
CARDS = [f"{name}.card" for name in NAMES]
JOIN = ("--home", "attic", "join", "invitation", "--kit", "attic.kit")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command line, in this process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BARD_HOME", str(tmp_path / "home"))

    def run(*arguments, code=0, to=None):
        monkeypatch.setattr(sys, "argv", ["bard", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert ending.value.code == code, err
        if to:
            Path(to).write_text(out)
        return SimpleNamespace(out=out, err=err)

    return run


def init(run, name, port, home=None):
    run("--home", home or name, "init", name, "--address", f"127.0.0.1:{port}", to=f"{name}.card")


@pytest.fixture
def founded(run):
    """Three cards and their invitation. No node runs, and nothing is dialed."""
    for port, name in enumerate(NAMES, start=7401):
        init(run, name, port)
    return run("group", "new", *CARDS, "--authority", "authority.key", to="invitation")


def test_a_group_of_three_is_warned_plainly(run, founded):
    assert "no malicious member" in founded.err
    assert "no malicious member" in run(*JOIN).err


def test_the_master_seed_is_private_and_leaves_the_home_only_for_a_kit(run, founded):
    seed = Home(Path("attic")).seed_file
    assert seed.stat().st_mode & 0o777 == 0o600
    assert "in no group yet" in run("--home", "attic", "status", code=1).err
    assert "inside the home" in run(*JOIN[:-1], "attic/my.kit", code=1).err
    assert "overwrites nothing" in run(*JOIN[:-1], "barn.card", code=1).err
    assert "No such file" in run(*JOIN[:-1], "missing/my.kit", code=1).err
    kept = seed.read_bytes()
    run(*JOIN)
    assert not seed.exists()
    assert "already" in run(*JOIN, code=1).err
    assert "already" in run("--home", "attic", "init", "attic", code=1).err

    seed.write_bytes(kept)  # as after a crash before the last step
    run(*JOIN)
    assert not seed.exists()


def test_on_a_terminal_join_waits_until_the_kit_is_elsewhere(run, founded, monkeypatch):
    monkeypatch.setattr("bard.cli.joining.is_interactive", lambda: True)
    monkeypatch.setattr(sys, "stdin", io.StringIO("n\ny\n"))
    assert "Not joined yet" in run(*JOIN, code=1).err
    assert Path("attic/seed.key").exists()
    assert "has joined" in run(*JOIN).out


def test_the_invitation_of_another_group_is_refused(run, founded):
    init(run, "garage", 7404)
    stranger = run("--home", "garage", "join", "invitation", "--kit", "garage.kit", code=1)
    assert "another group's" in stranger.err
    assert not Path("garage.kit").exists()
    run(*JOIN)
    run("group", "new", *CARDS, "garage.card", "--authority", "other.key", to="invitation")
    assert "A home has one group" in run(*JOIN, code=1).err


def test_cards_and_settings_that_cannot_make_a_group_are_refused(run, founded):
    def refusal(*arguments):
        return run("group", "new", *arguments, "--authority", "new.key", code=1).err

    assert "3 to 30 members" in refusal(*CARDS[:2], CARDS[0])
    assert "needs 5 members" in refusal(*CARDS, "--set", "f=1")
    assert "its own contribution" in refusal(*CARDS, "--set", "contribution=1GiB")
    init(run, "Attic", 7404)
    assert "Two different cards" in refusal(*CARDS, "Attic.card")
    init(run, "loft", 7404, home="attic")
    assert "same keys" in refusal(*CARDS, "loft.card")
    init(run, "shed", 7401)
    assert "both have the address" in refusal(*CARDS, "shed.card")
    assert not Path("new.key").exists()
    assert "exists" in run("group", "new", *CARDS, "--authority", "authority.key", code=1).err
    assert "cannot be a member's name" in run("init", "my attic", code=1).err
    assert "cannot dial" in run("init", "attic", "--address", "0.0.0.0:7401", code=1).err


def test_a_wrong_passphrase_is_refused_and_never_shown(run, founded, monkeypatch):
    check = ("kit", "check", "--offline", "attic.kit")
    monkeypatch.setenv("BARD_PASSPHRASE", "first words")
    assert "first words" not in str(run(*JOIN))
    Path("new").write_text("second words\r\n", "utf-16")
    run("kit", "passphrase", "attic.kit", "--new-passphrase-file", "new")
    wrong = run("snapshots", "--kit", "attic.kit", code=1).err
    assert "passphrase is wrong" in wrong
    assert "first words" not in wrong
    monkeypatch.delenv("BARD_PASSPHRASE")
    assert "has a passphrase" in run(*check, code=1).err
    run("kit", "passphrase", "attic.kit", "--passphrase-file", "new", "--remove")
    assert "no passphrase" in run(*check).out
    assert Path("attic.kit").stat().st_mode & 0o777 == 0o600


def test_a_mistyped_kit_is_refused(run, founded):
    run(*JOIN)
    lines = Path("attic.kit").read_text().splitlines()
    lines[-3] = ("B" if lines[-3][0] == "A" else "A") + lines[-3][1:]
    Path("attic.kit").write_text("\n".join(lines))
    assert "fails its checksum" in run("recover", "--kit", "attic.kit", code=1).err
    assert not Path("home").exists()


def test_a_key_outside_the_roster_is_refused(run, group):
    kit = replace(read_kit(group.path / "kits/node1.kit"), seed=bytes(32))
    Path("stranger.kit").write_text(format_kit(kit))
    for command in ("snapshots", "recover"):
        assert "is not in its roster" in run(command, "--kit", "stranger.kit", code=1).err


def test_what_was_meant_for_another_is_refused_by_a_running_group(run, group, founded):
    at_node = ("--home", group.path / "node1", "group")
    admit = (*at_node, "admit", "attic.card", "--authority", "authority.key")
    assert "order is for another group" in run(*admit, code=1).err
    run(*at_node, "invite", "node2", to="invitation")
    assert "made for another card" in run(*JOIN, code=1).err
    assert "fixed at its founding" in run(*at_node, "set", "lease=1d", code=1).err


def test_a_second_node_on_a_home_is_refused(group):
    assert "already running" in group.bard("node", "run", codes=(1,)).stderr


def test_identities_run_out():
    member = Member.from_seed("attic", MasterSeed(bytes(32)), "", 1)
    assert next_identity(replace(member, identity=6)) == 7
    with pytest.raises(BardError, match="used all of its 8 identities"):
        next_identity(replace(member, identity=7))
    with pytest.raises(BardError, match="Choose from 3 to 7"):
        next_identity(replace(member, identity=2), wanted=2)
