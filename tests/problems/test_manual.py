"""The code in the manual's page on users' own problems runs, and its fits converge."""

import re
from pathlib import Path

import numpy as np
import pytest

import distcat
from tests.problems.sums import classification

PAGE = Path(__file__).parents[2] / "docs" / "extending.md"


@pytest.mark.parametrize("code", re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S), ids=len)
def test_snippet(code, tmp_path, monkeypatch):
    for library in re.findall(r"^import (torch|jax)", code, re.M):
        pytest.importorskip(library)
    results, fit, is_convex = [], distcat.fit, "FiniteSum" not in code or "convex=True" in code

    def recording(*arguments, **settings):
        results.append(fit(*arguments, **settings))
        return results[-1]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(distcat, "fit", recording)
    exec(code, {"distcat": distcat, "np": np, "data": distcat.Dataset(*classification(width=4))})
    assert results and all(result.converged and (result.gap is not None) == is_convex for result in results)
