"""The solver's kernels and factorisations on the device, against their twins on the CPU."""

import re
import subprocess

import numpy as np
import pytest

from distcat.arrays import on_host, placed
from distcat.errors import ClusterError
from distcat.kernels import factors, vectors
from distcat.kernels.cuda import vectors as on_gpu
from distcat.kernels.cuda.gpu import OPTIONS, open_gpu
from distcat.solvers.newton import lasso
from distcat.solvers.newton.blocks import _Factors, _Inverses
from distcat.solvers.newton.secant import pair, two_loop
from tests.kernels.cuda.emulator import build

# v is a vector, w one of weights, f a factor, and o the vector that is written.
ARGUMENTS = {
    "dot": "vv",
    "weighted_size": "wv",
    "weighted_square": "wv",
    "largest_product": "wv",
    "excess_square": "wfvw",
    "first_order": "vwvv",
    "add_scaled": "ofv",
    "moved": "vfvo",
    "scaled_slope": "vwvfo",
    "scaled_pair": "vvwfvo",
}
SIZES = 1, 33, 200, 2500  # a part of a warp, two turns of one, two warps, and blocks that take several turns


def _arguments(name, size, single):
    """If `single`, the last vector is float32."""
    rng, letters = np.random.default_rng(size), ARGUMENTS[name]
    made = {"v": lambda: rng.normal(size=size), "w": lambda: rng.random(size), "f": rng.random}
    arguments = [made.get(letter, made["v"])() for letter in letters]
    return [*arguments[:-1], arguments[-1].astype(np.float32 if single else float)]


def _pairs(size, count=3):
    """One of them is float32."""
    rng = np.random.default_rng(0)
    moves = [rng.normal(size=size).astype(np.float32 if n == 1 else float) for n in range(count)]
    return [pair(move, (move * rng.uniform(1, 3, size)).astype(move.dtype)) for move in moves]


def _lasso(head, tail):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3 * head + tail, head))
    T = np.eye(tail + 1)[rng.permutation(len(X)) % (tail + 1), :tail]
    z, slope = rng.normal(size=(2, head + tail)) * (rng.random((2, head + tail)) < 0.5)
    return X.T @ X, T.T @ X, T.sum(axis=0), np.full(head + tail, 0.5), 2, z, slope


@pytest.mark.parametrize("name", ARGUMENTS)
def test_each_function_agrees_with_the_cpu(gpu, name):
    for size in SIZES:
        for single in (False, True) if name in ("dot", "add_scaled", "scaled_slope") else (False,):
            host = _arguments(name, size, single)
            device = placed(gpu.cupy, host)
            expected, found = (getattr(vectors, name)(*arguments) for arguments in (host, device))
            assert found == (expected and pytest.approx(expected, rel=1e-12))
            for ours, theirs in zip(placed(np, device), host, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=2e-7 if single else 1e-12, atol=1e-15)


@pytest.mark.parametrize("name", [name for name, letters in ARGUMENTS.items() if "o" not in letters])
def test_no_sum_hides_a_nan(gpu, name):
    arguments = _arguments(name, 200, False)
    arguments[ARGUMENTS[name].index("v")][150] = np.nan
    assert all(np.isnan(getattr(vectors, name)(*placed(xp, arguments))) for xp in (np, gpu.cupy))


@pytest.mark.parametrize("size", SIZES)
def test_the_secant_recursion_agrees_with_the_cpu(gpu, size):
    v, pairs, chosen = np.random.default_rng(1).normal(size=size), _pairs(size), np.arange(0, size, 2)

    def direction(xp):
        own = vectors.restricted_pairs(placed(xp, chosen), placed(xp, pairs))
        both = two_loop(placed(xp, pairs), np.copy, xp.array(v), True), xp.array(v[chosen])
        return on_host(np.concatenate([both[0], two_loop(own, np.copy, both[1], True)]))

    np.testing.assert_allclose(direction(gpu.cupy), direction(np), rtol=1e-9, atol=1e-13)


def test_the_secant_recursion_takes_a_launch_a_step_and_never_waits(emulate):
    cupy = emulate()
    v, pairs = cupy.ones(2500), placed(cupy, _pairs(2500, 10))
    before = cupy.cost()
    two_loop(pairs, lambda v: v, v, False)
    assert cupy.cost() - before == (22, 0, 0)


@pytest.mark.parametrize(("head", "tail"), [(1, 0), (140, 0), (5, 20)])
def test_the_sweep_agrees_with_the_cpu(gpu, head, tail):
    host = _lasso(head, tail)
    device = placed(gpu.cupy, host)
    lasso._sweep(*host)
    on_gpu.sweep(*device)
    np.testing.assert_allclose(placed(np, device[-2:]), host[-2:], atol=1e-11)
    assert (on_host(device[-2]) == 0).tolist() == (host[-2] == 0).tolist()


def test_groups_shrink_as_on_the_cpu(gpu):
    rng = np.random.default_rng(0)
    group = rng.integers(0, 12, 40)
    arguments = rng.normal(size=40), 10 ** rng.uniform(-1, 1, 40) * (group > 0), group
    expected = vectors.shrink_groups(*arguments)
    assert 0 < np.count_nonzero(expected) < 40
    np.testing.assert_allclose(on_host(vectors.shrink_groups(*placed(gpu.cupy, arguments))), expected, 1e-11)


def test_a_factorisation_that_fails_says_so(gpu):
    assert factors.cholesky(gpu.upload(np.array([[1.0, 2.0], [2.0, 1.0]]))) is None
    assert factors.solve(gpu.upload(np.ones((2, 2))), gpu.upload(np.ones(2))) is None


def test_only_a_block_that_needs_more_ridge_gets_it(gpu):
    sound, indefinite = [2.0, 1.0, 3.0], [1.0, 1.05, 1.0]
    arguments = np.array([sound, indefinite], np.float32), np.zeros(2), 1.0
    columns = np.array([[1.0, 2.0], [-3.0, 0.5]])
    found = on_host(_Inverses(*placed(gpu.cupy, arguments)).solve(gpu.upload(columns)))
    np.testing.assert_allclose(found, _Factors(*arguments).solve(columns), rtol=1e-4)
    np.testing.assert_allclose(found[:, 0], np.linalg.solve([[2, 1], [1, 3]], columns[:, 0]), rtol=1e-5)


def test_a_launch_refuses_what_would_corrupt_memory(emulate):
    x = emulate().ones(8)
    for wrong in np.ones(8), x[:4], x.astype(int):
        with pytest.raises(TypeError, match="8 floats on the device"):
            vectors.dot(x, wrong)
    with pytest.raises(TypeError, match="contiguous"):
        vectors.add_scaled(x[::2], 1.0, x[:4])


def test_a_wrong_sum_is_caught_before_a_fit(emulate):
    emulate(edit=lambda source: source.replace("unsigned warp = 0", "unsigned warp = 1"))
    with pytest.raises(ClusterError, match="solver's kernels failed their check"):
        vectors.vector_module("cuda", 10)


@pytest.mark.parametrize("sanitizer", build.SANITIZERS)
def test_no_bad_access_undefined_behaviour_or_race(emulate, builds, sanitizer):
    cupy, size = emulate(), 1100
    cupy.recording, pairs = [], placed(cupy, _pairs(size))
    for name in ARGUMENTS:
        getattr(vectors, name)(*placed(cupy, _arguments(name, size, True)))
    two_loop(pairs, np.copy, cupy.ones(size), True)
    vectors.restricted_pairs(cupy.arange(size - 1, 0, -1), pairs)
    on_gpu.sweep(*placed(cupy, _lasso(140, 0)))
    assert {name for name, _ in cupy.launches} == set(on_gpu.kernels(open_gpu()))
    # Without address randomisation, which can collide with the sanitizers' own mappings.
    command = ["setarch", "-R"] if subprocess.run(["setarch", "-R", "true"]).returncode == 0 else []
    done = subprocess.run(
        [*command, build.replayer(builds, on_gpu.source(), sanitizer)],
        input=b"".join(cupy.recording),
        capture_output=True,
        env={"PATH": "/usr/bin:/bin", "ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1"},
    )
    assert done.returncode == 0, done.stderr.decode()
    assert int(done.stdout) == len(cupy.recording)


@pytest.mark.parametrize("architecture", [80, 89, 90])
def test_nvidias_compiler_spills_nothing(architecture):
    nvrtc = pytest.importorskip("cupy", reason="CuPy is not installed").cuda.nvrtc
    program = nvrtc.createProgram(on_gpu.source(), "vectors.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"])
        log = nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
    assert re.findall(r"(\d+) bytes spill stores", log) == ["0"] * on_gpu.source().count("\nKERNEL ")
    assert "warning" not in log
