"""Estimate the CUDA kernels' speed from their machine code. It needs NVRTC and nvdisasm, and no GPU.

NVIDIA's disassembler is `cuda-nvdisasm` on conda-forge. docs/gpu.md explains the arithmetic.
It exits with 1 if any variant of any kernel spills, or has a compare-and-swap.
"""

from __future__ import annotations

import math
import re
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import cache, reduce
from typing import NamedTuple

import click

from distcat.kernels.cuda.gpu import OPTIONS
from distcat.kernels.cuda.products import few_lanes
from distcat.kernels.cuda.program import (
    AHEAD,
    BLOCK,
    HELD,
    KINDS,
    MOST_FEW,
    SPANS,
    STRETCH,
    WARP,
    WIDE,
    Formulas,
    Kind,
    class_lanes,
    few_outputs,
    lanes_for,
    one_output,
    source,
)
from distcat.losses import LOSSES


class Card(NamedTuple):
    """Assumed figures, not measured ones. Bandwidths are in bytes a second."""

    name: str
    architecture: int
    cycles: float  # a second, of all multiprocessors together
    memory: float
    cache: float  # L2
    doubles: int  # float64 lanes of a multiprocessor
    warps: int  # that one holds


CARDS = (
    Card("A100", 80, 108 * 1.41e9, 1.8e12, 4.0e12, 32, 64),
    Card("L4", 89, 58 * 2.04e9, 0.26e12, 1.2e12, 2, 48),
    Card("H100", 90, 132 * 1.755e9, 3.0e12, 5.5e12, 64, 64),
)
LATENCY = 700  # cycles, of a load from memory
SECTOR = 32  # bytes that the cache moves for one scattered number
EXP, LOG, DIVIDE = 18, 28, 8  # float64 operations that each needs
DENSE, SPARSE = Kind("float32", False), Kind("float32", True)


class Compiled(NamedTuple):
    cubin: bytes
    ptx: str
    log: str

    def resources(self) -> dict[str, tuple[int, int]]:
        """Each kernel's bytes of local memory, which spills would take, and its registers."""
        found = re.findall(
            r"entry function '(\w+)'.*?(\d+) bytes stack frame.*?Used (\d+) reg", self.log, re.S
        )
        return {name: (int(local), int(registers)) for name, local, registers in found}


@cache
def compiled(text: str, architecture: int) -> Compiled:
    """As CuPy would compile it. After an error there is only the log."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(text, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        )
        cubin = nvrtc.getCUBIN(program) + b"\0"  # CuPy drops the last byte
        return Compiled(cubin, nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program))
    except nvrtc.NVRTCError:
        return Compiled(b"", "", nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


@cache
def listings(text: str, architecture: int) -> dict[str, list[str]]:
    """Each kernel's instructions and labels."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled(text, architecture).cubin)
        file.flush()
        listing = subprocess.run(
            ["nvdisasm", "-c", file.name], capture_output=True, text=True, check=True
        ).stdout
    parts = re.split(r"^\.text\.(\w+):$", listing, flags=re.M)[1:]
    line = re.compile(r"^(\.L_x_\d+):$|^\s+/\*[0-9a-f]+\*/\s+(.*?) ?;", re.M)
    return {
        name: ["".join(m) for m in line.findall(body)]
        for name, body in zip(parts[::2], parts[1::2], strict=True)
    }


def operation(line: str) -> str:
    return re.sub(r"^@!?U?P\w+ ", "", line).split(" ")[0]


class Case(NamedTuple):
    """One kernel on rows of one shape. All amounts are for a row."""

    kernel: str
    rows: str
    text: str
    bytes: float  # that it must read and write
    scattered: float  # bytes of sectors that it must gather from the cache
    doubles: float  # operations that it must do
    trips: tuple[
        float, float, float
    ]  # by a warp: of the main loop, of a loop in it that loads, and of any other
    waits: float  # times that a warp waits for memory
    block: int = BLOCK
    stages: tuple[float, ...] = ()  # between barriers, the share of a block's warps that work


def resolved(case: Case) -> str:
    """Its source less the branches that no thread takes on such rows, which would be counted too."""
    known = {
        "batch ? batch[n] : n": "n",
        "width % SIZE == 0": "true",
        "at(weight, n, 1.0)": "weight[n]" if case.kernel == "add_diagonal" else "1.0",
        "at(r, n * K, 1.0)": "r[n * K]",
        "if (rough)": "if (true)",
        "if (columns)": "if (true)",
        "if (loss >= 0)": "if (false)",
    }
    return reduce(lambda text, change: text.replace(*change), known.items(), case.text)


def counts(case: Case, card: Card) -> Counter[str]:
    """Warp instructions a row, by operation. Both sides of every branch in the main loop are counted."""
    lines = listings(resolved(case), card.architecture)[case.kernel]
    # What follows the last exit is for rare cases, such as a warp that has diverged before a shuffle.
    lines = lines[: max(place for place, line in enumerate(lines) if operation(line) == "EXIT")]
    labels = {line: place for place, line in enumerate(lines) if line.startswith(".")}
    jumps = ((re.search(r"BRA.*`\((.*)\)", line), place) for place, line in enumerate(lines))
    ends = {labels[jump[1]]: place for jump, place in jumps if jump and labels.get(jump[1], place) < place}
    loops = [range(start, end + 1) for start, end in ends.items()]

    def loads(loop: range) -> int:
        return sum(operation(lines[place]).startswith("LDG") for place in loop)

    main = max(loops, key=lambda loop: (loads(loop), len(loop)))
    found: Counter[str] = Counter()
    stage = 0
    for place in main:
        if lines[place] not in labels:
            inmost = min((loop for loop in loops if place in loop), key=len)
            trips = case.trips[0 if inmost == main else 1 if loads(inmost) else 2]
            found[operation(lines[place])] += trips * (case.stages[stage] if case.stages else 1)  # type: ignore[assignment]
            stage += operation(lines[place]).startswith("BAR")
    return found


def limits(case: Case, card: Card) -> dict[str, float]:
    """Seconds a row, if each resource were the only limit."""
    found = counts(case, card)
    total = sum(found.values())
    doubles = sum(n for name, n in found.items() if re.match(r"D(FMA|ADD|MUL|SETP)", name))
    conversions = sum(n for name, n in found.items() if re.match(r"(F2F|I2F|F2I|FRND).*F64", name))
    registers = -(-compiled(case.text, card.architecture).resources()[case.kernel][1] // 8) * 8
    warps = min(card.warps, 65536 // (registers * case.block) * case.block // WARP)
    # Conversions have 16 lanes of their own where float64 is quick, and elsewhere share its two.
    pipe = (doubles + conversions) / 2 if card.doubles == 2 else max(doubles / card.doubles, conversions / 16)
    return {
        "memory": case.bytes / card.memory,
        "cache": (case.bytes + case.scattered) / card.cache,
        "float64": pipe * WARP / card.cycles,
        "issue": total / 4 / card.cycles,
        "latency": (case.waits * LATENCY + 2 * total) / warps / card.cycles,
    }


def roofline(case: Case, card: Card) -> float:
    arithmetic = case.doubles / card.doubles / card.cycles
    return max(case.bytes / card.memory, (case.bytes + case.scattered) / card.cache, arithmetic)


def cases() -> Iterator[Case]:
    """Float32 rows without weights, with the logistic loss or ten classes, at a point that is kept."""
    logistic, loss, K = (LOSSES["logistic"].cuda or "",), EXP + LOG + DIVIDE, 10
    dense, sparse, few = source(DENSE, logistic), source(SPARSE, logistic), source(*few_outputs(DENSE, K))
    for d in 28, 784, 2000:
        span = next(span for span in SPANS["float32"] if d <= 4 * span * WIDE)
        across, depth = math.ceil(d / 4 / span), HELD // span
        tile = depth * min(WIDE // across, WIDE // depth)
        team, turns = min(WARP, 2 ** int(math.log2(WIDE / tile))), WIDE / WARP / tile
        used, scored = (math.ceil(n / WARP) * WARP / WIDE for n in (tile // depth * across, tile))
        inner = turns * max(math.ceil(across / team), math.log2(team))
        text, trips, stages = (
            source(*one_output(DENSE, logistic, span)),
            (turns, 0, inner),
            (used, 1, scored, used),
        )
        yield Case(
            "evaluate_one", f"dense, {d:,}", text, 4 * d + 24, 0, 2 * d + loss, trips, turns, WIDE, stages
        )

    d = 10_000
    steps = math.ceil(d / (4 * AHEAD * WARP))
    yield Case("scores_one", f"dense, {d:,}", dense, 4 * d + 8, 0, d, (1, steps, 5), steps)
    yield Case("add_one", f"dense, {d:,}", dense, 4 * d + 8, 0, d, *_down_columns(d, HELD))
    d = 784
    yield Case("add_diagonal", f"dense, {d}", dense, 4 * d + 8, 0, 4 * d, *_down_columns(d, HELD))
    yield Case("add_moments", f"dense, {d}", dense, 4 * d, 0, 6 * d, *_down_columns(d, HELD))
    steps = math.ceil(d / WARP / 4)
    yield Case("root_terms", f"dense, {d}", dense, 8 * d + 36, 0, 3 * d, (1, steps, 0), 1 + steps)
    groups = few_lanes(d) / WARP / 4
    steps = groups * math.ceil(d / 4 / few_lanes(d))
    trips, rows = (groups, steps, groups * math.log2(few_lanes(d))), f"dense, {d}, {K} classes"
    yield Case("scores_few", rows, few, 4 * d + 8 * K, 0, d * K, trips, steps)
    yield Case("add_few", rows, few, 4 * d + 8 * K, 0, d * K, *_down_columns(d, 4))

    d, lanes = 39, lanes_for(39 / AHEAD)
    groups, line = lanes / WARP, (8 * K + 16) // SECTOR * SECTOR  # a line of K numbers begins anywhere
    steps, rows = groups * math.ceil(d / AHEAD / lanes), f"sparse, {d}"
    trips = groups, steps, groups * math.log2(lanes)
    yield Case("scores_one", rows, sparse, 8 * d + 16, SECTOR * d, d, trips, groups + 1.5 * steps)
    runs = d / STRETCH
    yield Case("add_one", rows, sparse, 12 * d + 8, SECTOR * d, d, (runs, 0, 0), 1.5 * runs)
    yield Case("add_diagonal", rows, sparse, 12 * d + 8, SECTOR * d, 4 * d, (runs, 0, 0), 2 * runs)
    trips, rows = (K / WARP, K / WARP * d / 4, 0), f"sparse, {d}, {K} classes"
    yield Case("scores_classes", rows, sparse, 8 * d + 8 + 8 * K, line * d, d * K, trips, trips[0] + trips[1])
    yield Case("add_classes", rows, sparse, 12 * d + 8 * K, line * d, d * K, (0, runs * K, 0), runs * K)

    yield Case("derivatives_one", "any", sparse, 40, 0, loss, (1 / WARP, 0, 0), 1 / WARP)
    groups = class_lanes(K) / WARP
    trips = groups, groups * math.ceil(K / class_lanes(K)), groups * math.log2(class_lanes(K))
    softmax = K * (EXP + 4) + LOG + DIVIDE
    yield Case(
        "derivatives_classes",
        f"any, {K} classes",
        source(SPARSE, ()),
        24 * K + 16,
        0,
        softmax,
        trips,
        2 * groups,
    )


def _down_columns(width: int, at_once: int) -> tuple[tuple[float, float, float], float]:
    """The trips and waits of `sum_dense`, whose main loop is over strips of columns."""
    strips = math.ceil(width / 4 / BLOCK)
    steps = strips * math.ceil(width / 4 / strips / WARP) / at_once
    return (0, steps, 0), steps


def variants() -> Iterator[tuple[str, str]]:
    """The name and source of every program for the built-in losses."""
    snippets = Formulas.of(None).snippets
    for kind in KINDS:
        yield str(kind), source(kind, snippets)
        for span in () if kind.sparse else SPANS[kind.dtype]:
            yield f"{kind}, span {span}", source(*one_output(kind, snippets, span))
    for outputs in range(2, MOST_FEW + 1):
        yield f"{outputs} outputs", source(*few_outputs(DENSE, outputs))


@click.command(help=__doc__)
@click.option(
    "--audit/--no-audit", default=True, help="Search every variant for spills and compare-and-swap."
)
def main(audit: bool) -> None:
    import pages

    if shutil.which("nvdisasm") is None:
        raise click.ClickException("nvdisasm is not on the path. Install cuda-nvdisasm from conda-forge.")
    rows = []
    for case in cases():
        cells = []
        for card in CARDS:
            found = limits(case, card)
            limit = max(found, key=found.__getitem__)
            cells.append(
                f"{found[limit] * 1e12:,.0f} ps, {found[limit] / roofline(case, card):.1f}x, {limit}"
            )
        issued = counts(case, CARDS[-1])
        doubles = sum(n for name, n in issued.items() if re.match(r"D(FMA|ADD|MUL|SETP)", name))
        amounts = case.bytes, case.scattered, case.doubles, sum(issued.values()), doubles
        rows.append([f"`{case.kernel}`", case.rows, *amounts, *cells])
    header = ["Kernel", "Rows", "B", "G", "F", "I", "D", *(card.name for card in CARDS)]
    click.echo(pages.table(header, rows))

    kernels, faults = 0, []
    for name, text in variants() if audit else ():
        for card in CARDS:
            for kernel, lines in listings(text, card.architecture).items():
                kernels += 1
                if found := {op for op in map(operation, lines) if re.match(r"LDL|STL|ATOM.*CAS", op)}:
                    faults.append(f"{kernel} ({name}, sm_{card.architecture}) has {', '.join(sorted(found))}")
    if faults:
        raise click.ClickException("\n".join(faults))
    if audit:
        click.echo(f"\nNone of {kernels} compiled kernels has a local load or store, or a compare-and-swap.")


if __name__ == "__main__":
    main()
