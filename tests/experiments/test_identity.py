"""A digest follows what code does, and nothing else."""

import re
import subprocess
import sys
import threading
from dataclasses import replace
from types import ModuleType

import numpy as np
import pytest

import distcat
from distcat.experiments.identity import digest
from distcat.losses import LOSSES
from distcat.solvers.registry import SOLVERS

SCRIPT = """
import dataclasses, functools, numba, numpy as np
from distcat.experiments.identity import digest
RATE, NAMES = 0.5, {"a", "b", "c"}

@numba.njit
def compiled(x):
    return x + 11

def helper(x, power=2):
    return [v**power for v in x] if NAMES else compiled(x)

class Base:
    __slots__ = ("size",)
    shift = 3

@dataclasses.dataclass
class Method(Base):
    weights: object

    @property
    def scale(self):
        return 7

    @staticmethod
    def clip(x):
        return np.minimum(x, 9)

    def step(self, x):
        return RATE * helper(x)

found = digest(functools.partial(Method(np.arange(5000)).step, 13))
"""


def digest_of(script):
    module = ModuleType("__main__")
    exec(script, vars(module))
    return module.found


def test_it_is_the_same_in_another_process_and_after_a_comment():
    done = subprocess.run([sys.executable, "-c", SCRIPT + "print(found)"], capture_output=True, check=True)
    assert done.stdout.decode().strip() == digest_of(SCRIPT) == digest_of("# moved down\n" + SCRIPT)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.5", "0.6"),
        ('"c"', '"d"'),
        ("+ 11", "+ 12"),
        ("power=2", "power=3"),
        ("v**power", "v*power"),
        ("shift = 3", "shift = 4"),
        ("return 7", "return 8"),
        ("np.minimum", "np.maximum"),
        ("np.arange(5000)", "np.r_[:2500, 0, 2501:5000]"),
        ("step, 13", "step, 14"),
    ],
)
def test_any_change_to_what_the_code_reaches_changes_it(old, new):
    assert old in SCRIPT and digest_of(SCRIPT.replace(old, new)) != digest_of(SCRIPT)


def test_a_module_of_the_users_own_counts_by_its_content(monkeypatch):
    monkeypatch.setitem(sys.modules, "helpers", helpers := ModuleType("helpers"))

    def importing():
        from helpers import rate

        return rate

    def digests(rate):
        helpers.rate = rate
        return {digest(lambda: helpers.rate), digest(importing)}

    assert digests(1) == digests(1) and not digests(1) & digests(2)


def test_every_solver_has_its_own_and_use_changes_no_loss():
    assert [digest(solver) for solver in SOLVERS.values()] == [digest(solver) for solver in SOLVERS.values()]
    assert len(set(map(digest, SOLVERS.values()))) == len(set(map(repr, SOLVERS.values())))
    used = LOSSES["squared"]
    distcat.fit(distcat.Dataset(np.eye(3), [1, 2, 4]), used, l2=1)
    assert digest(used) == digest(replace(used))
    assert digest(distcat.huber(2.0)) != digest(distcat.huber(3.0))


def test_a_package_counts_as_installed_wherever_a_wheel_put_it(tmp_path, monkeypatch):
    for name in ("theirs", "mine"):
        monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
        module.__file__, module.pattern = str(tmp_path / f"{name}.py"), re.compile("a")
        (tmp_path / f"{name}.py").touch()
    (tmp_path / "theirs-1.dist-info").mkdir()
    (tmp_path / "theirs-1.dist-info/RECORD").write_text("theirs.py,,\n")
    modules = sys.modules["theirs"], sys.modules["mine"]
    before = list(map(digest, modules))
    assert list(map(digest, modules)) == before
    for module in modules:
        module.pattern = re.compile("b")
    assert [digest(module) == old for module, old in zip(modules, before, strict=True)] == [True, False]


def test_what_cannot_be_looked_into_never_matches(caplog):
    lock = threading.Lock()
    assert digest(lock) != digest(lock)
    assert "will not resume" in caplog.text
