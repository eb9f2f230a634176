"""Programs written for earlier releases: all that they could call, read and type is still there."""

import json

import pytest

import distcat
from tests.released import make
from tests.released.stored import assert_holds, every_release

POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"
VARIADIC = "VAR_POSITIONAL", "VAR_KEYWORD"


def stored(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def breaks(old, new):
    """The parameters that make some valid call of `old` fail, or mean something else, with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            is_kept = any(other == kind for _, other, _ in new)
        else:
            new_place, new_kind, new_default = now.get(name, (None, None, None))
            is_kept = (
                new_kind in (kind, "POSITIONAL_OR_KEYWORD")
                and (kind not in POSITIONAL or new_place == place)
                and default in (None, new_default)
            )
        if not is_kept:
            found.append(name)
    known = {name for name, _, _ in old}
    required = [name for name, kind, default in new if default is None and kind not in VARIADIC]
    return found + [name for name in required if name not in known]


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, d=3, c=2, **more: 0, []),
        (lambda a, d=3, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=5, *, c: 0, ["b", "c"]),
        (lambda a, /, b=1: 0, ["a", "c"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_only_changes_that_break_a_call_are_reported(new, expected):
    assert breaks(make.parameters(lambda a, b=1, *, c=2: 0), make.parameters(new)) == expected


@every_release
def test_every_name_is_there_and_takes_the_same_calls(folder):
    old, new = stored(folder, "signatures"), make.interface(folder)
    assert sorted(old.keys() - new.keys()) == []
    broken = {
        name: "it cannot be called" if new[name] is None else breaks(parameters, new[name])
        for name, parameters in old.items()
        if parameters is not None
    }
    assert {name: why for name, why in broken.items() if why} == {}


@pytest.mark.filterwarnings("ignore::distcat.ConvergenceWarning")
@every_release
def test_every_solver_keeps_its_name(folder):
    data = make.rows(folder, "binary")
    for name in stored(folder, "names")["solvers"]:
        history = distcat.fit(data, "logistic", l2=0.1, solver=name, max_iter=3).history
        assert history[-1].objective < history[0].objective, name


@every_release
def test_every_flag_of_the_command_is_there(folder):
    assert_holds(make.flags(), stored(folder, "flags"))


@every_release
def test_the_examples_that_other_tests_run_are_the_released_ones(folder):
    """To change an example, first copy the released one into this folder, with a test that runs it."""
    released = stored(folder, "names")["examples"]
    places = folder / "examples", make.HERE.parents[1] / "examples"
    found = {name: next(place / name for place in places if (place / name).exists()) for name in released}
    assert {name: make.checksum(path) for name, path in found.items()} == released
