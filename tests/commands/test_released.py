"""Programs that were written for a release keep working: its names, their arguments, and its drivers' flags.

tests/release_0_1/interface.json lists those of release 0.1. Never take anything out of it.
"""

import argparse
import inspect
import json
from unittest import mock

import pytest
from helpers import ROOT, driver

import parrecov as pr

RELEASED = json.loads((ROOT / "tests/release_0_1/interface.json").read_text())


def arguments(function):
    """Each as [name, kind, default], where the default of one that is required is None."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def flags(name):
    """The default of each flag of a driver."""
    found = {}

    def note(parser, *_):
        found.update({flag: repr(action.default) for action in parser._actions for flag in action.option_strings})
        raise SystemExit

    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", note), pytest.raises(SystemExit):
        driver(name).main()
    return found


@pytest.mark.parametrize("path", RELEASED["calls"])
def test_a_call_keeps_its_arguments(path):
    function = pr
    for name in path.split("."):
        function = getattr(function, name)
    before, now = RELEASED["calls"][path], arguments(function)
    in_order = [argument for argument in before if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(in_order)] == in_order
    assert all(argument in now for argument in before)
    assert all(argument in before for argument in now if argument[2] is None and argument[1] != "VAR_KEYWORD")


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_a_driver_keeps_its_flags_and_their_defaults(name):
    assert flags(name).items() >= RELEASED["flags"][name].items()


def test_objects_keep_their_attributes(folder):
    mesh = pr.slice_mesh(1e3, 1e3, 6, 4)
    field = pr.Field(mesh, "rho")
    with pr.Report(folder) as report:
        objects = {
            "mesh": mesh,
            "Field": field,
            "Transport": pr.Transport(field, pr.Wind(mesh, (1, 0))),
            "TransportSuite": pr.TransportSuite(),
            "CompressibleEuler": pr.CompressibleEuler(mesh, pr.Isentropic()),
            "Report": report,
            "Parser": pr.Parser(""),
            "flags": pr.CaseParser("", width=1, height=1, dx=1, dt=1, tmax=1, output_every=1).parse_args([]),
            "parrecov": pr,
        }
    for kind, names in RELEASED["attributes"].items():
        assert [name for name in names if not hasattr(objects[kind], name)] == []
    assert issubclass(pr.InputError, ValueError) and issubclass(pr.RunError, RuntimeError)
