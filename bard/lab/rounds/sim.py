"""All players in this process, in virtual time."""

from collections.abc import Mapping

from bard.lab.protocols.rounds import Player
from bard.lab.rounds.game import Game, Report
from bard.lab.rounds.metered_player import MeteredPlayer


def simulate(game: Game, stand_ins: Mapping[str, Player] | None = None) -> dict[str, Report]:
    """Play every round, and return each player's report. `stand_ins` replace the game's players."""
    seats = {name: MeteredPlayer(game, name, (stand_ins or {}).get(name)) for name in game.names}
    for number in range(1, game.rounds + 1):
        sent = {name: seat.send(number) for name, seat in seats.items()}
        for name, seat in seats.items():
            seat.receive(number, {sender: to[name] for sender, to in sent.items() if name in to})
    return {name: seat.report() for name, seat in seats.items()}
