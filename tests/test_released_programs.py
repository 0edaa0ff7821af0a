"""Programs written for commit 2888ae4 run unchanged. Those that need a group are in e2e/."""

import dataclasses
import inspect
import json
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import bard

RELEASED = Path(__file__).parent / "released/2888ae4"
API = json.loads((RELEASED / "api.json").read_text())


def run_python(*arguments, cwd=None):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=240, cwd=cwd)
    assert result.returncode == 0, result.stderr
    return result.stdout


def describe(parameter):
    """A parameter as api.json spells it."""
    default = [] if parameter.default is parameter.empty else [repr(parameter.default)]
    return " ".join([parameter.name, parameter.kind.name.lower(), *default])


def test_the_notice_board_prints_what_it_did():
    assert run_python(RELEASED / "notice_board.py") == (RELEASED / "notice_board.out").read_text()


def test_every_name_imports():
    names = ", ".join(API["names"])
    run_python("-c", f"from bard import {names}")
    run_python("-c", f"from bard import *; {names}")


@pytest.mark.parametrize("name", API["parameters"])
def test_parameters_keep_their_order_and_defaults_and_new_ones_are_optional(name):
    released = API["parameters"][name]
    parameters = list(inspect.signature(attrgetter(name)(bard)).parameters.values())
    assert [describe(one) for one in parameters[: len(released)]] == released
    for added in parameters[len(released) :]:
        is_variadic = added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
        assert is_variadic or added.default is not added.empty


@pytest.mark.parametrize("name", API["fields"])
def test_a_record_keeps_its_fields_in_order_and_stays_frozen(name):
    fields = API["fields"][name]
    record = getattr(bard, name)(*fields)
    assert list(dataclasses.asdict(record).items())[: len(fields)] == [(one, one) for one in fields]
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(record, fields[0], None)


def test_an_incomplete_restore_is_a_bard_error_with_its_problems_and_result():
    problem, result = bard.Problem("path", "reason"), object()
    error = bard.RestoreIncomplete(1, [problem], result)
    assert isinstance(error, bard.BardError) and isinstance(error, Exception)
    assert (error.problems, error.result) == ((problem,), result)
