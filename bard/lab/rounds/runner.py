"""Runs a scenario or its study, and gathers the result into one document."""

from bard.lab.rounds.game import OBEDIENT, Findings, Game, Report, Row, Setup
from bard.lab.rounds.scenarios import build
from bard.lab.rounds.sim import simulate


def run(setup: Setup, net: str = "sim") -> Row:
    """Play a scenario once, on the network "sim" or "tcp", and return its document."""
    game = build(setup)
    wire: dict[str, Row] = {name: {} for name in game.names}
    if net == "tcp":
        from bard.lab.rounds.tcp import run_over_tcp

        results = run_over_tcp(game)
        reports = {name: one.report for name, one in results.items()}
        wire = {name: {"wire_bytes": one.wire_bytes} for name, one in results.items()}
    else:
        reports = simulate(game)
    findings = game.judge(reports)
    lines = [(number, name, text) for name in game.names for number, text in reports[name].trace]
    lines.sort(key=lambda line: (line[0], not line[2].startswith("->")))
    return _document(game, net, findings) | {
        "rounds": game.rounds,
        "faults": game.faults,
        "past_fault_bound": game.is_past_bound(),
        "costs": {name: _cost(reports[name]) | wire[name] for name in game.names},
        "deviations": [
            _against_obedience(game, name, reports[name], findings)
            for name in game.faults
            if name not in game.byzantine
        ],
        "outputs": {name: reports[name].output for name in game.names},
        "trace": [{"round": number, "player": name, "event": text} for number, name, text in lines],
    }


def study(setup: Setup) -> Row:
    """Measure a scenario's claims over many simulated runs, and return the document."""
    game = build(setup)
    return _document(game, "sim", game.study())


def _document(game: Game, net: str, findings: Findings) -> Row:
    return {
        "scenario": game.setup.scenario,
        "net": net,
        "n": game.n,
        "f": game.f,
        "seed": game.setup.seed,
        "properties": findings.properties,
        "figures": findings.figures,
        "rows": findings.rows,
    }


def _cost(report: Report) -> Row:
    size = sum(report.bytes_by_round)
    return {"messages": report.messages, "bytes": size, "signatures": report.signatures}


def _against_obedience(game: Game, name: str, report: Report, findings: Findings) -> Row:
    """Compare a deviation with the same game, simulated, in which only this player obeys."""
    obeying = game.variant(
        faults=dict.fromkeys(game.names, OBEDIENT) | game.faults | {name: OBEDIENT}
    )
    reports = simulate(obeying)
    return {
        "player": name,
        "deviation": game.faults[name],
        "messages": report.messages,
        "obedient_messages": reports[name].messages,
        "utility": findings.utilities[name],
        "obedient_utility": obeying.judge(reports).utilities[name],
    }
