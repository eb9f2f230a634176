import math
from types import SimpleNamespace

import numpy as np
import pytest

from distcat import InputError
from distcat.arrays import soft
from distcat.fitting.check_prox import check_prox
from distcat.penalties import MCP, Box, GroupLasso, NonNegative, Simplex


def lasso(**changes):
    members = {
        "value": lambda w: 0.7 * np.abs(w).sum(),
        "prox": lambda w, step: soft(w, 0.7 * step),
        "conjugate": lambda v: 0.0 if np.abs(v).max() <= 0.7 else math.inf,
    }
    return SimpleNamespace(**{"convex": True, "separable": True} | members | changes)


def in_ball(w):
    return 0.0 if np.linalg.norm(w) <= 1 + 1e-12 else math.inf


def onto_ball(w, step):
    return w / max(1.0, np.linalg.norm(w))


@pytest.mark.parametrize("shape", [4, (3, 4)])
@pytest.mark.parametrize(
    "penalty",
    [Box(-1, [1, 2, 3, 4]), NonNegative(), Simplex(2.0), GroupLasso(0.5, list("aabc")), MCP(0.5), lasso()],
    ids=lambda penalty: type(penalty).__name__,
)
def test_right_penalties_pass(penalty, shape):
    assert 0 <= check_prox(penalty, shape) <= 1e-6


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lasso(prox=lambda w, step: soft(w, 0.7)), "another u does better"),
        (lasso(prox=lambda w, step: soft(w, 0.71 * step)), "another u does better"),
        (lasso(conjugate=lambda v: 1.0), "conjugate"),
        (lasso(conjugate=lambda v: 0.0 if np.abs(v).max() <= 0.6 else math.inf), "conjugate"),
        (SimpleNamespace(value=MCP(0.5).value, prox=MCP(0.5).prox, convex=True), "is convex"),
        (SimpleNamespace(value=in_ball, prox=onto_ball, separable=True), "is separable"),
        (SimpleNamespace(value=in_ball, prox=lambda w, step: np.clip(w, -0.5, 0.5)), "another u does better"),
        (
            SimpleNamespace(value=in_ball, prox=lambda w, step: np.clip(w, -1, 1)),
            "not finite at its own prox",
        ),
        (lasso(prox=lambda w, step: w[1:]), "argument's shape"),
        (lasso(value=np.abs), "one number"),
        ("l1", "`value` and `prox`"),
    ],
)
def test_mistakes_are_named(penalty, message):
    with pytest.raises(InputError, match=message):
        check_prox(penalty, 4)


@pytest.mark.parametrize("shape", [0, (), 2.5, (3, -1), np.zeros(3)])
def test_a_bad_shape_is_refused(shape):
    with pytest.raises(InputError, match="shape"):
        check_prox(NonNegative(), shape)
