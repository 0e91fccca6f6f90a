"""Prints the tables of docs/performance.md: python scripts/benchmarks/run.py [--only PART]."""

import argparse
import inspect
import os
import platform
from importlib import import_module
from pathlib import Path

# The parts of each module. They load late, as libraries read their number of threads only once.
_MODULES = {
    "commands": "commands threads",
    "against_rivals": "against_bvp lengths mirror paper_grids",
    "batches": "fronts loops to_cycles shifts",
    "mesh_choice": "meshes",
    "branches": "branches",
    "kernels": "kernels kolmogorov",
    "channels": "couette",
}
PARTS = {part: module for module, parts in _MODULES.items() for part in parts.split()}


def _count(text: str) -> int:
    if (count := int(text)) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return count


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--device", default="auto")
    parser.add_argument("--threads", type=_count, default=1, help="for torchorb and its rivals")
    parser.add_argument("--repeats", type=_count, default=3)
    parser.add_argument("--members", type=_count, help="in place of a batch's usual size")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--release-members", type=_count, help="how many that release solves")
    return parser


def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    if arguments.release and not (arguments.release / "torchorb").is_dir():
        parser.error(f"{arguments.release} is no checkout of torchorb")
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = str(arguments.threads)

    import torch

    from torchorb.runtime.devices import find_device

    try:
        device = find_device(arguments.device)
    except ValueError as error:
        parser.error(str(error))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"{device} ({name}), threads: {torch.get_num_threads()}, torch {torch.__version__}\n")
    print("| measure | result |\n|---|---|")
    given = vars(arguments) | {"device": str(device)}
    for part in arguments.only:
        rows = getattr(import_module(PARTS[part]), part)
        wanted = inspect.signature(rows).parameters
        for row in rows(**{key: given[key] for key in wanted if given[key] is not None}):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
