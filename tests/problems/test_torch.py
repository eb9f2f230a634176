"""PyTorch modules as finite sums, on the CPU. They skip unless distcat[torch] is installed."""

import copy
import pickle

import numpy as np
import pytest
from scipy import sparse

import distcat
from distcat import FiniteSum, InputError
from distcat.solvers import open_problem
from tests.problems.dlpack import assert_same_by_dlpack
from tests.problems.sums import classes, ratings, regression

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional


def network(outputs, dtype=torch.float32):
    torch.manual_seed(0)
    layers = nn.Linear(12, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(), nn.Linear(4, outputs)
    return nn.Sequential(*layers).to(dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_linear_layer_is_certified_at_the_built_in_optimum(dtype, form):
    torch.manual_seed(0)
    (X, y), weight = classes(), np.linspace(0, 2, 400)
    data, module = distcat.Dataset(form(X), np.array(list("abc"))[y.argmax(1)], weight), nn.Linear(12, 3)
    loss = FiniteSum.from_torch(module.to(dtype), nn.CrossEntropyLoss(), convex=True, minimum=0.0)
    with distcat.Cluster(2, "local", threads=1) as cluster:
        result = distcat.fit(cluster.load(data), loss, l2={"weight": 0.01})
    expected = distcat.fit(data, "multinomial", l2=0.01, tol=1e-10)
    assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert loss.restore(result) is module and module.weight.dtype == dtype
    np.testing.assert_allclose(module.weight.detach(), expected.coef, atol=5e-3)
    again = distcat.fit(data, loss, l2={"weight": 0.01}, warm_start=module, tol=1e-5)
    assert again.converged and again.history[0].objective == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("loss", "outputs", "target", "reference"),
    [
        (nn.MSELoss(), 3, lambda y: y, F.mse_loss),
        (nn.MSELoss(reduction="sum"), 3, lambda y: y, lambda z, y: 3 * F.mse_loss(z, y)),
        (F.mse_loss, 1, lambda y: y[:, 0], lambda z, y: F.mse_loss(z[:, 0], y)),
        (F.cross_entropy, 3, lambda y: y, F.cross_entropy),
        (F.cross_entropy, 3, lambda y: y.argmax(1), F.cross_entropy),
        (nn.BCEWithLogitsLoss(), 3, lambda y: y, F.binary_cross_entropy_with_logits),
        (lambda z, y: ((z - y) ** 2).mean(), 3, lambda y: y, F.mse_loss),
        (lambda z, y: (z[:, 0] - y) ** 2, 2, lambda y: y[:, 0] / 2, lambda z, y: F.mse_loss(z[:, 0], y)),
        (nn.MSELoss(), 12, lambda y: None, F.mse_loss),
    ],
)
def test_the_value_and_gradient_are_pytorchs_own(loss, outputs, target, reference):
    (X, y), module = classes(), network(outputs, torch.float64)
    module[0].bias.requires_grad_(False)
    y, total = target(y), FiniteSum.from_torch(module, loss, max_rows=150)
    with torch.no_grad(), open_problem(distcat.Dataset(X, y), total) as problem:
        [at] = problem.evaluate(problem.start)
    assert module.training and "0.bias" not in total.start
    value = reference(module.eval()(torch.tensor(X)), torch.tensor(X if y is None else y))
    slopes = torch.autograd.grad(value, [leaf for leaf in module.parameters() if leaf.requires_grad])
    assert at.loss == pytest.approx(value.item(), rel=1e-12)
    np.testing.assert_allclose(at.gradient, torch.cat([slope.ravel() for slope in slopes]), atol=1e-12)


def test_a_float32_network_passes_the_gradient_check_and_converges_on_ray(ray_cluster, tmp_path):
    (X, y), module = classes(), network(3)
    loss = FiniteSum.from_torch(module, nn.CrossEntropyLoss())
    with ray_cluster.load(distcat.Dataset(X.astype(np.float32), y.argmax(1))) as shards:
        assert distcat.check_gradient(shards, loss) < 1e-3
        result = distcat.fit(shards, loss, l2=0.01)
    result.save(tmp_path / "net.npz")
    fitted = pickle.loads(pickle.dumps(loss)).restore(distcat.load(tmp_path / "net.npz"))
    value = F.cross_entropy(fitted(torch.tensor(X).float()), torch.tensor(y.argmax(1)))
    value = value + 0.005 * sum(leaf.square().sum() for leaf in fitted.parameters())
    assert result.converged and result.stationarity < 1e-5
    assert result.objective == pytest.approx(value.item(), rel=1e-6)


class Factors(nn.Module):
    def __init__(self, start):
        super().__init__()
        self.U, self.V = (
            nn.Embedding.from_pretrained(torch.tensor(start[k]), False, sparse=True) for k in "UV"
        )
        self.mean = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, X):
        return (self.U(X[:, 0].long()) * self.V(X[:, 1].long())).sum(1) + self.mean


def test_an_embedding_has_sparse_gradients():
    by_hand, X, y = ratings()
    loss = FiniteSum.from_torch(Factors(by_hand.start), lambda z, y: (z - y) ** 2 / 2)
    with open_problem(distcat.Dataset(X, y), loss) as problem:
        assert problem.calls.listed == 4
    result, expected = (distcat.fit(distcat.Dataset(X, y), one, l2=1e-3) for one in (loss, by_hand))
    np.testing.assert_allclose(result.parameters["U.weight"], expected.parameters["U"], atol=1e-3)


def test_neither_the_data_nor_the_module_is_changed_by_a_fit():
    (X, y), module = regression(), nn.Sequential(nn.ReLU(inplace=True), nn.Linear(6, 1)).double()
    before = copy.deepcopy(module.state_dict())
    result = distcat.fit(distcat.Dataset(X, y), FiniteSum.from_torch(module, nn.MSELoss()), l2=0.1)
    assert result.converged and np.array_equal(X, regression()[0])
    torch.testing.assert_close(module.state_dict(), before)


@pytest.mark.parametrize(
    ("module", "loss", "message"),
    [
        (lambda: F.relu, nn.MSELoss(), "torch.nn.Module"),
        (lambda: network(3), nn.MSELoss, "such as torch.nn.MSELoss"),
        (lambda: network(3, torch.bfloat16), nn.MSELoss(), "bfloat16"),
        (nn.Tanh, nn.MSELoss(), "no parameters"),
        (lambda: nn.LazyLinear(3), nn.MSELoss(), "lazy"),
        (lambda: network(2), nn.CrossEntropyLoss(), "from 0 to 1"),
        (lambda: network(2), lambda z, y: (z[:, :1] - y) ** 2, "a column meets a vector"),
        (lambda: network(2), lambda z, y: z.sum(0), "one for each row"),
        (lambda: network(1), lambda z, y: z.detach() - y, "does not depend"),
    ],
)
def test_mistakes_are_named(module, loss, message):
    X, y = classes()
    with pytest.raises(InputError, match=message):
        distcat.fit(distcat.Dataset(X, y.argmax(1)), FiniteSum.from_torch(module(), loss))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_devices_arrays_go_by_dlpack_and_never_over_the_bus(form, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    loss = FiniteSum.from_torch(network(3, torch.float64), nn.MSELoss())
    assert_same_by_dlpack(loss, form, monkeypatch)


def test_a_weighted_mean_is_refused():
    def weighted(output, y):
        return F.cross_entropy(output, y.long(), weight=torch.tensor([1.0, 9.0]))

    data = distcat.Dataset(np.random.default_rng(0).normal(size=(40, 12)), np.arange(40) % 2)
    with pytest.raises(InputError, match="neither the mean nor the sum"):
        distcat.fit(data, FiniteSum.from_torch(network(2), weighted), l2=0.01)
