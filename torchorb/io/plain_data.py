"""States and their parts as JSON and arrays, so that reading them back can run no code."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.cycle import Cycle
from torchorb.ends.equilibrium import LARGE_STATE, Equilibrium
from torchorb.ends.invariant import Facts
from torchorb.ends.spectrum import Spectrum
from torchorb.ends.splitting import Splitting
from torchorb.ends.wave import Wave
from torchorb.equations.base import System, VectorField
from torchorb.finding.cycles.search import Cycles
from torchorb.finding.cycles.settling import Fate, Lap
from torchorb.finding.equilibria import Equilibria
from torchorb.finding.waves import Waves
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Matrix, Symmetry, Turning

_PARTS = States, Curves, ElementMesh, Symmetry, Turning, Matrix, Lap, Fate, Spectrum, Splitting
_RECORDS = {kind.__name__: kind for kind in (*_PARTS, Facts, Equilibrium, Wave, Cycle)}
_LISTS = {kind.__name__: kind for kind in (Equilibria, Waves, Cycles)}
_CACHES = "facts", "_spectra"


def _members(value: Any, with_caches: bool) -> dict[str, Any]:
    """The arguments from which a record is made again."""
    if isinstance(value, Matrix):
        return {"entries": value.entries, "offset": value.offset}
    if isinstance(value, VectorField):
        return {"resolution": value.space.resolution, "symmetries": value.symmetries}
    names = (
        [each.name for each in fields(value) if each.init] if is_dataclass(value) else value._fields
    )
    # All the eigenvectors of a small state take longer to write than to compute.
    if not with_caches or (isinstance(value, Equilibrium) and len(value.modes) < LARGE_STATE):
        names = [name for name in names if name not in _CACHES]
    return {name: getattr(value, name) for name in names}


def as_plain(value: Any, arrays: list[np.ndarray], with_caches: bool = True) -> Any:
    """A tree for JSON, whose arrays are appended to the list and stand in it by their number.

    A system stands for the run's own, and is given only by its first grid.
    """

    def plain(part: Any) -> Any:
        return as_plain(part, arrays, with_caches)

    kind = type(value).__name__
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        arrays.append(value.cpu().resolve_conj().numpy().copy())
        return ["tensor", len(arrays) - 1]
    if isinstance(value, np.ndarray):
        arrays.append(value.copy())
        return ["array", len(arrays) - 1]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if isinstance(value, System):
        return ["system", plain(value.space().resolution)]
    if type(value) in (list, tuple):
        return [kind, list(map(plain, value))]
    if isinstance(value, dict):
        return ["dict", list(map(plain, value.items()))]
    if kind in _LISTS:
        return [kind, plain((list(value), vars(value)))]
    return [kind, plain(_members(value, with_caches))]


def from_plain(tree: Any, arrays: list[np.ndarray], systems: dict[Any, System]) -> Any:
    """`systems` holds the run's own under None, and collects its copies on other first grids."""

    def built(part: Any) -> Any:
        return from_plain(part, arrays, systems)

    if not isinstance(tree, list):
        return tree
    kind, content = tree
    if kind in ("tensor", "array"):
        return torch.tensor(arrays[content]) if kind == "tensor" else arrays[content].copy()
    if kind == "bytes":
        return bytes.fromhex(content)
    if kind == "system":
        if (resolution := built(content)) not in systems:
            systems[resolution] = systems[None].starting_at(resolution)
        return systems[resolution]
    if kind in ("list", "tuple", "dict"):
        return {"list": list, "tuple": tuple, "dict": dict}[kind](map(built, content))
    if kind in _LISTS:
        items, attributes = built(content)
        vars(result := _LISTS[kind](items)).update(attributes)
        return result
    return _RECORDS[kind](**built(content))
