"""Compile CUDA source with g++, into a library or into a program that replays launches."""

import hashlib
import itertools
import re
import subprocess
import uuid
from pathlib import Path

HERE = Path(__file__).parent

SANITIZERS = {
    # Fibres' stacks are not the ones that AddressSanitizer knows. Bounds checks cover local arrays.
    "address": [
        "-fsanitize=address,undefined,float-cast-overflow",
        "-fno-sanitize-recover=all",
        "--param=asan-stack=0",
    ],
    "thread": ["-fsanitize=thread", "--param=tsan-distinguish-volatile=1"],
}


class BuildError(Exception):
    pass


def translate(source):
    """The source as C++. Only `__shared__` declarations change, since each block needs its own copy."""
    types, number = [], itertools.count()

    def declare(match):
        element, name, extents = match.groups()
        types.append(element + extents)
        return f"auto& {name} = *({element}(*){extents})shared_memory({next(number)});"

    body = re.sub(r"__shared__ (\w+) (\w+)((?:\[[^]]+\])+);", declare, source)
    sizes = "".join(f"sizeof({type_}), " for type_ in types)
    listed = "".join(
        f'describe<{name}>("{name}", {name}), '
        for name in re.findall(r"^KERNEL(?:_OF\(.*?\))? (\w+)", source, re.M)
    )
    return (
        f'#include "cuda.h"\n#line 1\n{body}\n'
        f"const size_t shared_sizes[] = {{{sizes}0}};\nconst Kernel kernels[] = {{{listed}{{}}}};\n"
    )


def library(folder, source):
    return _build(folder, translate(source), "-O1", "-shared", "-Wl,-Bsymbolic", _part(folder, "scheduler"))


def replayer(folder, source, sanitizer):
    parts = _part(folder, "scheduler"), _part(folder, "replay")
    return _build(folder, translate(source), "-O0", *SANITIZERS[sanitizer], *parts)


def _part(folder, name):
    return _build(folder, (HERE / f"{name}.cpp").read_text(), "-O2", "-c", "-fno-semantic-interposition")


def _build(folder, text, *options):
    """Several processes may build in one folder, so a file appears under its name only once it is whole."""
    target = Path(folder) / hashlib.sha256(repr((text, options)).encode()).hexdigest()[:16]
    if not target.exists():
        draft = target.with_suffix(f".{uuid.uuid4().hex}")
        common = ["-std=c++17", "-fPIC", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE", f"-I{HERE}"]
        command = ["g++", *common, "-xc++", "-", "-xnone", *options, "-o", draft]
        done = subprocess.run(command, input=text, text=True, capture_output=True)
        if done.returncode:
            raise BuildError(done.stderr)
        draft.replace(target)
    return str(target)
