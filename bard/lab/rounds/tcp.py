"""Every player as a process of its own, linked to the others by mutual TLS on loopback."""

import asyncio
import secrets
import sys
from asyncio.subprocess import PIPE, Process
from contextlib import suppress

import msgspec

from bard.errors import BardError
from bard.lab.ports import reserve_ports
from bard.lab.rounds.game import MAX_SIZE, BadSetup, Game
from bard.lab.rounds.process import Assignment, Result
from bard.wire.codec import NO_HASH
from bard.wire.keys import Key
from bard.wire.roster import Member, Roster, Rules

_COMMAND = (sys.executable, "-P", "-m", "bard.lab.rounds.process")
_REPORT_BYTES = 256 << 20
_TIMEOUT_S = 600


def run_over_tcp(game: Game) -> dict[str, Result]:
    if len(game.names) > MAX_SIZE:
        raise BadSetup(
            f"This game has {len(game.names)} players, and at most {MAX_SIZE} run as processes. "
            "Use fewer, or --net sim."
        )
    keys = {name: Key(secrets.token_bytes(32)) for name in game.names}
    with reserve_ports(len(keys)) as addresses:
        members = tuple(
            Member(name, (key.public,), NO_HASH, str(address), 0)
            for (name, key), address in zip(keys.items(), addresses, strict=True)
        )
        roster = Roster(NO_HASH, Rules(0), members)
        assignments = [Assignment(game.setup, name, key.seed, roster) for name, key in keys.items()]
        return asyncio.run(_run(assignments))


async def _run(assignments: list[Assignment]) -> dict[str, Result]:
    children: list[Process] = []
    tasks: dict[str, asyncio.Task[Result]] = {}
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            for assignment in assignments:
                child = await asyncio.create_subprocess_exec(
                    *_COMMAND,
                    stdin=PIPE,
                    stdout=PIPE,
                    stderr=PIPE,
                    limit=_REPORT_BYTES,
                    start_new_session=True,  # Ctrl-C reaches only us, and we end them
                )
                children.append(child)
                tasks[assignment.name] = asyncio.create_task(_result(child, assignment))
            return dict(zip(tasks, await asyncio.gather(*tasks.values()), strict=True))
    except TimeoutError:
        raise BardError(
            f"The players did not finish in {_TIMEOUT_S} s. Use a smaller game, or --net sim."
        ) from None
    finally:
        for task in tasks.values():
            task.cancel()
        for child in children:
            with suppress(ProcessLookupError):
                child.kill()
        await asyncio.gather(*tasks.values(), return_exceptions=True)
        await asyncio.gather(*(child.communicate() for child in children))


async def _result(child: Process, assignment: Assignment) -> Result:
    """Give a player's process its assignment, and read its result."""
    assert child.stdin and child.stdout and child.stderr
    child.stdin.write(msgspec.json.encode(assignment) + b"\n")
    line = await child.stdout.readline()
    if line.endswith(b"\n"):
        return msgspec.json.decode(line, type=Result)
    complaint = (await child.stderr.read()).decode(errors="replace").strip().splitlines()
    cause = complaint[-1] if complaint else f"exit status {await child.wait()}"
    raise BardError(
        f"The process of {assignment.name} ended early ({cause}). Run it again, or use --net sim."
    )
