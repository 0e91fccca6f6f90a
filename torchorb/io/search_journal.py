"""A search's progress on disk: numbered files that are written once and never changed."""

import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.invariant import InvariantSolution
from torchorb.equations.base import System
from torchorb.equations.walls.system import BoundedPDE
from torchorb.errors import InputError
from torchorb.io.atomic import write_atomically
from torchorb.io.run_folder import RunFolder, read_json
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh
from torchorb.refinement.orbit import Orbit
from torchorb.spaces.base import Space
from torchorb.studies.search.records import Journal, MemberRecord

COLUMNS = [f.name for f in fields(MemberRecord) if f.name not in ("curve", "history")]


def _curve_arrays(curve: Curves) -> dict[str, np.ndarray]:
    mesh = {f.name: np.asarray(getattr(curve.mesh, f.name)) for f in fields(curve.mesh)}
    resolution = np.array(curve.resolution, dtype=int)
    return {
        "modes": curve.modes.numpy(),
        "values": curve.values.numpy(),
        "resolution": resolution,
    } | mesh


def _curve_from(saved: Mapping[str, np.ndarray], index: int, space: Space) -> Curves:
    """Format 1 has only the rational grid, and no resolution: that follows from the length."""

    def tensor(name: str) -> torch.Tensor:
        return torch.tensor(saved[f"{name}{index}"])

    modes, mesh = tensor("modes"), None
    if f"edges{index}" in saved:
        mesh = ElementMesh(tensor("edges"), int(tensor("degree")))
    grid = mesh or RationalMesh(tensor("scale"), tensor("center"), modes.shape[1] - 2)
    if f"resolution{index}" in saved:
        resolution = tuple(tensor("resolution").tolist())
    else:
        count, axes = modes.shape[-1] // space.components, len(space.resolution)
        resolution = (2 * count - 2 if axes == 1 else math.isqrt(2 * count + 1) - 1,) * axes
    return Curves(modes, resolution, grid, tensor("values"))


def _on_present_lift(curve: Curves, system: System) -> Curves:
    """For a journal that does not name its lift. Between walls, modes leave out a field that meets
    the conditions, and that field has changed.
    """
    if not isinstance(system, BoundedPDE):
        return curve
    change = system.former_background(curve.resolution) - system.background(curve.resolution)
    return replace(curve, modes=curve.modes + change)


def _require_same_equilibria(path: Path, nodes: list[dict[str, Any]]) -> None:
    """Members are numbered by the list of equilibria, so a changed list would mix them up."""
    try:
        before, now = (
            {n["label"]: float(n["energy"]) for n in each} for each in (read_json(path), nodes)
        )
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged; delete it to resume") from None
    slack = 1e-4 * max(map(abs, now.values()), default=0)
    if before.keys() != now.keys() or any(abs(before[key] - now[key]) > slack for key in now):
        raise InputError(
            f"{path.parent} was begun with other equilibria than are found now; its results stay, "
            "but to search again choose another --out"
        )


def record_equilibria(
    run: RunFolder,
    equilibria: Sequence[Equilibrium | InvariantSolution],
    has_results: bool,
    name: str = "equilibria.json",
) -> None:
    """Write the list, unless results are here that belong to another."""
    nodes = [
        {"label": e.label, "energy": e.energy, "unstable_dimension": e.unstable_dimension}
        for e in equilibria
    ]
    if has_results and (path := run.path / name).exists():
        _require_same_equilibria(path, nodes)
    run.write_json(name, nodes)


class FolderJournal(Journal):
    def __init__(
        self, run: RunFolder, equilibria: Sequence[Equilibrium | InvariantSolution], system: System
    ) -> None:
        self._run, self._system = run, system
        self._files = sorted(run.path.glob("progress/[0-9]*.npz"))
        record_equilibria(run, equilibria, bool(self._files))
        self._next = int(self._files[-1].stem) + 1 if self._files else 0

    def records(self) -> list[MemberRecord]:
        records = []
        for path in self._files:
            try:
                with np.load(path, allow_pickle=False) as saved:
                    for index, row in enumerate(json.loads(str(saved["rows"]))):
                        record = MemberRecord(**row, history=saved[f"history{index}"])
                        if f"modes{index}" in saved:
                            record.curve = _curve_from(saved, index, self._system.space())
                        if record.curve and "lift" not in saved:
                            record.curve = _on_present_lift(record.curve, self._system)
                        records.append(record)
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
                raise InputError(
                    f"{path} is damaged ({error}); delete it to redo its members"
                ) from None
        return records

    def orbits(self) -> list[Orbit]:
        return self._run.orbits()

    def save(self, records: Sequence[MemberRecord], orbit: Orbit | None = None) -> None:
        if orbit:
            self._run.save_orbit(records[0].name, orbit)
        rows = [{name: getattr(record, name) for name in COLUMNS} for record in records]
        arrays = {"rows": np.array(json.dumps(rows)), "lift": np.array("least degree")}
        for index, record in enumerate(records):
            arrays[f"history{index}"] = record.history
            if record.curve is not None:
                arrays |= {f"{n}{index}": a for n, a in _curve_arrays(record.curve).items()}
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        write_atomically(self._run.path / "progress" / f"{self._next:06d}.npz", buffer.getvalue())
        self._next += 1

    def summarise(self, records: Sequence[MemberRecord]) -> None:
        header = [{"origin": "from", "destination": "to"}.get(name, name) for name in COLUMNS]
        rows = ([getattr(record, name) for name in COLUMNS] for record in records)
        self._run.write_csv("members.csv", header, rows)
