"""Prints the tables of docs/performance.md: python scripts/benchmarks/run.py [--device cuda]."""

import argparse
import platform

import torch
from against_rivals import against_bvp, paper_grids, sweep
from branches import branches
from channels import couette
from commands import commands, threads
from kernels import kernels, kolmogorov
from mesh_choice import meshes

from torchorb.runtime.devices import find_device

PARTS = {
    part.__name__: part
    for part in (
        commands,
        threads,
        against_bvp,
        sweep,
        paper_grids,
        meshes,
        branches,
        kernels,
        kolmogorov,
        couette,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    try:
        device = find_device(arguments.device)
    except ValueError as error:
        parser.error(str(error))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"{device} ({name}), {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    print("| measure | result |\n|---|---|")
    for part in arguments.only:
        for row in PARTS[part](str(device), arguments.repeats):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
