"""A path of penalties, with its vectors on the device."""

import pytest

import distcat
from distcat.losses import LOSSES
from tests.kernels.cuda.problems import dataset


@pytest.mark.parametrize(
    ("loss", "l1_ratio", "solver", "folds"),
    [("logistic", 1.0, "auto", 2), ("multinomial", 0.0, "auto", None), ("squared", 0.5, "lbfgs", None)],
)
def test_a_path_equals_the_cpus(gpu, loss, l1_ratio, solver, folds):
    data, options = dataset(LOSSES[loss], sparse=False), {"solver": solver, "folds": folds}
    expected = distcat.fit_path(data, loss, l1_ratio, 4, **options)
    with distcat.Cluster(1, "local", device="cuda") as cluster:
        path = distcat.fit_path(cluster.load(data), loss, l1_ratio, 4, **options)
    assert path.converged and path.model.settings["vectors"] == "cuda"
    assert path.penalties == pytest.approx(expected.penalties, rel=1e-5)
    assert [s.objective for s in path.steps] == pytest.approx([s.objective for s in expected.steps], rel=1e-5)
