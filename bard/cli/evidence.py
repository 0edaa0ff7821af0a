"""The commands `evidence list`, `export` and `verify`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bard.cli.context import current_home, json_option, open_node, print_json
from bard.cli.passphrase import FILE
from bard.errors import BardError, Malformed, UnknownVersion
from bard.text import join_names, printable

if TYPE_CHECKING:
    from bard.home.answers import ExportedProof


def _proofs() -> list["ExportedProof"]:
    with open_node() as node:
        return node.evidence()


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def evidence(context: click.Context, as_json: bool) -> None:
    """List, export and verify proofs of misbehaviour. By itself, it lists them.

    \b
    Examples:
      bard evidence
      bard evidence export node3 > node3.proof
      bard evidence verify node3.proof
    """
    if context.invoked_subcommand is None:
        context.invoke(list_proofs, as_json=as_json)
    elif as_json:
        raise click.UsageError(f"Write --json after `{context.invoked_subcommand}`.")


@evidence.command("list")
@json_option
def list_proofs(as_json: bool) -> None:
    """Say whom the group has convicted, and of what.

    \b
    Example:
      bard evidence list --json
    """
    proofs = _proofs()
    if as_json:
        from msgspec.structs import asdict

        print_json([{k: v for k, v in asdict(one).items() if k != "export"} for one in proofs])
    elif not proofs:
        click.echo("There is no proof against any member.")
    else:
        for one in proofs:
            click.echo(printable(f"{one.text} ({one.kind}, at height {one.height:,})"))


@evidence.command()
@click.argument("name", required=False)
@click.option("-o", "--output", type=FILE, help="Write to this file, not to standard output.")
def export(name: str | None, output: Path | None) -> None:
    """Print the proof against NAME, as text that anyone can verify.

    NAME can be left out when there is only one proof.

    \b
    Example:
      bard evidence export node3 --output node3.proof
    """
    proofs = {one.accused: one.export for one in _proofs()}
    if not proofs:
        raise BardError("There is no proof against any member, so there is nothing to export.")
    if name is None and len(proofs) == 1:
        (name,) = proofs
    if name not in proofs:
        cause = "There are several proofs." if name is None else f"There is none against {name}."
        raise BardError(f"{cause} Name a member with a proof: {join_names(sorted(proofs))}.")
    if output is None:
        click.echo(proofs[name], nl=False)
    else:
        output.write_text(proofs[name])
        click.echo(printable(f"The proof against {name} is in {output}."), err=True)


def _group_id(text: str) -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", text.strip()):
        raise click.BadParameter("Write all 64 hex digits of `group` in `bard status --json`.")
    return bytes.fromhex(text.strip())


def _trusted_group(charter: Path | None, group: bytes | None) -> tuple[bytes, str]:
    """Return the id of the group to verify against, and where it came from.

    The charter inside a proof will not do, since anyone could have made it up.
    """
    from bard.home.folder import read_charter

    if group is not None:
        if charter is not None:
            raise click.UsageError("Give --charter or --group, not both.")
        return group, "the group id that you gave"
    path = charter or current_home().charter_file
    if charter is None and not path.exists():
        raise BardError(
            f"{path.parent} is not a member's home, so there is no group to verify against. "
            "Name one with --home, --charter FILE or --group ID."
        )
    return read_charter(path).group, f"the charter in {path}"


@evidence.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@click.option("--charter", type=FILE, help="The group's charter. Default: the one in your home.")
@click.option(
    "--group", type=_group_id, metavar="ID", help="The group's id, in place of a charter."
)
@json_option
def verify(file: Path, charter: Path | None, group: bytes | None, as_json: bool) -> None:
    """Check an exported proof. This needs no node and no network.

    FILE can be - for standard input. The exit code is 1 if the proof does not hold.

    \b
    Examples:
      bard evidence verify node3.proof
      bard evidence verify node3.proof --charter group/charter
    """
    from bard.storage.ledger import evidence as proofs
    from bard.wire.armor import read_armored

    group, source = _trusted_group(charter, group)
    text = read_armored(Path("/dev/stdin") if str(file) == "-" else file)
    report = {"group": group.hex(), "against": source}
    try:
        verdict = proofs.verify(proofs.parse(text), group)
    except UnknownVersion:
        raise
    except Malformed as error:
        if as_json:
            print_json({"valid": False, "reason": str(error)} | report)
        raise BardError(
            f"The proof does not hold against {source}. {error}\n"
            "Do not rely on it. A member can export it again with `bard evidence export`."
        ) from None
    if as_json:
        facts = {"accused": verdict.accused, "kind": verdict.kind, "height": verdict.height}
        print_json({"valid": True, **facts, "text": proofs.explain(verdict)} | report)
    else:
        click.echo(printable(f"The proof holds: {proofs.explain(verdict)}"))
        click.echo(printable(f"Verified against {source} (group {group.hex()[:16]})."))
