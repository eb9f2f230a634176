"""The data of the scaling and fault experiments, written by datasets/generate.py."""

import subprocess
import sys
from pathlib import Path

from distcat.data import storage

GENERATOR = Path(__file__).parents[1] / "datasets" / "generate.py"
FILES = 16


def parquet_folder(parent: str, rows: int, columns: int, nonzeros: int) -> str:
    """Sparse rows with Zipf-distributed columns and 10% wrong labels. Written once, then reused."""
    folder = storage.join(parent, f"{rows}x{columns}x{nonzeros}")
    if len(storage.list_names(folder)) < FILES:
        options = {"rows": rows, "columns": columns, "nonzeros": nonzeros, "shards": FILES}
        arguments = [f"--{name}={value}" for name, value in options.items()]
        subprocess.run([sys.executable, GENERATOR, folder, *arguments], check=True)
    return folder
