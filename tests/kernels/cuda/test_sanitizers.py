"""Every kernel under sanitizers, on the launches that its check makes. Planted faults show that they bite."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest

from distcat.kernels.cuda.check import first_mismatch, trial_epoch
from distcat.kernels.cuda.gpu import Gpu
from distcat.kernels.cuda.program import Formulas, few_outputs, one_output, signatures, source
from distcat.kernels.cuda.trial import make_trial
from tests.kernels.cuda.emulator import build
from tests.kernels.cuda.emulator.standin import Cupy
from tests.kernels.cuda.test_kernels import DENSE, LOGISTIC, MULTINOMIAL, both_layouts, opened


@cache
def recorded(builds, kind):
    """Each program's launches, by its source: for one class, a few and many, and for wide epochs."""
    cupy = Cupy(builds, threads=256)
    cupy.recording, gpu = [], Gpu(cupy)
    with pytest.MonkeyPatch.context() as patch:
        for name, module in cupy.modules().items():
            patch.setitem(sys.modules, name, module)
        for loss, outputs in (LOGISTIC, 1), (MULTINOMIAL, 3), (MULTINOMIAL, 33):
            trial = make_trial(kind, loss, outputs)
            assert first_mismatch(gpu, trial, brief=outputs == 33 and not kind.sparse) is None
            if outputs < 33:
                rows = opened(gpu, trial)[0]
                rows.epoch(trial_epoch(np.zeros((trial.width + 1, outputs)), remember=outputs > 1))
                assert rows.width.last > 1
        if not kind.sparse:  # whole packs, and a second tile for a block
            assert first_mismatch(gpu, make_trial(kind, LOGISTIC, 1, 260), brief=True) is None
    launches = {}
    for recipe in recipes(kind):
        text = source(*recipe)
        names = [name.encode() for name in signatures(kind, text)]
        launches[text] = [launch for launch in cupy.recording if launch.split(b" ", 1)[0] in names]
    unused = {name for text in launches for name in signatures(kind, text)} - {n for n, _ in cupy.launches}
    assert unused == (set() if kind.sparse else {"row_lengths"})
    return launches


def recipes(kind):
    snippets = Formulas.of(None).snippets
    return [(kind, snippets), *([] if kind.sparse else [one_output(kind, snippets, 1), few_outputs(kind, 3)])]


def replay(builds, sanitizer, text, launches):
    # Without address randomisation: on recent kernels it can collide with the sanitizers' own mappings.
    command = ["setarch", "-R"] if subprocess.run(["setarch", "-R", "true"]).returncode == 0 else []
    return subprocess.run(
        [*command, build.replayer(builds, text, sanitizer)],
        input=b"".join(launches),
        capture_output=True,
        env={"PATH": "/usr/bin:/bin", "ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1"},
    )


def planted(builds, sanitizer, old, new):
    """The complaint about a fault in the pass over dense rows with one output."""
    text = source(*recipes(DENSE)[1])
    assert text.count(old) == 1
    done = replay(builds, sanitizer, text.replace(old, new), recorded(builds, DENSE)[text])
    assert done.returncode != 0
    return done.stderr


@both_layouts
@pytest.mark.parametrize("sanitizer", build.SANITIZERS)
def test_no_bad_access_undefined_behaviour_or_race(builds, kind, sanitizer):
    for text, launches in recorded(builds, kind).items():
        done = replay(builds, sanitizer, text, launches)
        assert done.returncode == 0, done.stderr.decode()
        assert int(done.stdout) == len(launches)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [("e < left ?", "e <= left ?", b"heap-buffer-overflow"), ("width % SIZE == 0 &&", "", b"misaligned")],
    ids=["overrun", "alignment"],
)
def test_a_planted_bad_load_is_caught(builds, old, new, complaint):
    assert complaint in planted(builds, "address", old, new)


def test_a_removed_barrier_is_caught(builds):
    assert b"data race" in planted(builds, "thread", "__syncthreads();  // the predictions are in", "")


def test_a_barrier_that_some_threads_skip_is_caught(builds):
    text = "#define KERNEL void\nKERNEL halves() { if (threadIdx.x < 32) __syncthreads(); }"
    kernel = Cupy(builds).RawModule(code=text, options=()).get_function("halves")
    kernel((1,), (32,), ())
    with pytest.raises(RuntimeError, match="never arrive"):
        kernel((1,), (64,), ())
