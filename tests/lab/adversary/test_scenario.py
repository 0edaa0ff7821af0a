import pytest

from bard.errors import BardError
from bard.lab.adversary.draw import draw_scenario
from bard.lab.adversary.luck import BadLuck
from bard.lab.adversary.scenario import ACTIONS, LUCK, Tampering, kinds_for, load, save


def test_seeds_draw_every_action_on_every_kind():
    moves = (move for seed in range(6000) for move in draw_scenario(seed).moves)
    drawn = {(one.route, one.action, one.kind) for one in moves if isinstance(one, Tampering)}
    for route, actions in ACTIONS.items():
        assert {(route, one, kind) for one in actions for kind in kinds_for(route, one)} <= drawn


def test_each_kind_of_luck_can_be_played():
    assert all(callable(getattr(BadLuck, name)) for name in LUCK)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_scenario_loads_however_an_editor_saved_it_again(tmp_path, encoding):
    path = tmp_path / "case.json"
    for seed in range(30):
        save(draw_scenario(seed), path)
        path.write_text("\n" + path.read_text() + "\n", encoding, newline="\r\n")
        assert load(path) == draw_scenario(seed)


@pytest.mark.parametrize(
    ("cheat", "step", "words"),
    [
        ("node9", '"do", "deed": "switch off"', "node1 to node5"),
        ("node1", '"do", "deed": "switch off", "members": ["node2"]', "node2 is no cheat"),
        ("node1", '"do", "deed": "switch off", "peers": ["nod2"]', "nod2 is no member"),
        ("node1", '"do", "deed": "sulk"', "sulk"),
        ("node1", '"do", "deed": "switch off", "evry": 2', "evry"),
        ("node1", '"tamper", "route": "send", "action": "refuse"', "no action refuse"),
        ("node1", '"tamper", "route": "send", "action": "drop", "kind": "Store"', "no Store"),
        ("node1", '"tamper", "route": "send", "action": "volunteer"', "takes a kind"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(tmp_path, cheat, step, words):
    path = tmp_path / "case.json"
    steps = f'[{{"step": {step}}}]'
    path.write_text(f'{{"seed": 0, "setting": {{}}, "cheats": ["{cheat}"], "steps": {steps}}}')
    with pytest.raises(BardError, match=f"case.json is not a scenario.*{words}"):
        load(path)
