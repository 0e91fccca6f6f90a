"""Reading the file of an equilibrium, a wave or a cycle without its equation. No code is run."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchorb.errors import InputError
from torchorb.io.hdf5_guard import require_walkable
from torchorb.io.netcdf import read_attributes, read_dataset
from torchorb.io.orbit_file import read_record, require_known_version, state_kind
from torchorb.refinement.orbit import EndRecord

_FIGURES = "energy", "unstable_dimension", "period", "speed", "frequency"


@dataclass(frozen=True)
class StoredState:
    """An equilibrium, a wave or a cycle as its file gives it. Attributes are as in an `Orbit`."""

    record: EndRecord
    label: str
    figures: dict[str, float]
    """The energy, the unstable dimension and the rates that the file claims; NaN if it has none."""
    system: str
    parameters: dict[str, float]
    domain: tuple[float, ...]
    walls: tuple[bool, ...]
    names: tuple[str, ...]
    settings: dict[str, Any]
    file: Path

    @property
    def u(self) -> np.ndarray:
        """(times, state...), with one time unless it is a cycle."""
        return self.record.u


def _read(file: h5py.File, path: Path) -> StoredState:
    attrs = read_attributes(file)
    require_known_version(attrs)
    if "motion" in attrs:
        record = read_record(file)
    else:
        u = read_dataset(file, "u").astype(float)[None]
        record = EndRecord("equilibrium", u, np.zeros(1), {})
    domain = tuple(map(float, json.loads(attrs["domain"])))
    walls = tuple(map(bool, json.loads(attrs.get("walls", "[]")))) or (False,) * len(domain)
    names, spare = (
        tuple(map(str, json.loads(attrs.get("names", "[]")))),
        record.u.ndim - len(domain),
    )
    if not (record.u.size and np.isfinite(record.u).all()):
        raise InputError("its state is empty, or holds NaN or infinity")
    count = record.u.shape[1] if spare == 2 else 1
    fits = spare in (1 if domain else 2, 2) and len(names) in (0, count)
    if not fits or len(walls) != len(domain) or not all(0 < size < math.inf for size in domain):
        raise InputError("its states do not fit its domain, walls or names")
    return StoredState(
        record=record,
        label=str(attrs.get("label") or path.stem),
        figures={name: float(attrs.get(name, math.nan)) for name in _FIGURES},
        system=str(attrs["system"]),
        parameters={name: float(value) for name, value in json.loads(attrs["parameters"]).items()},
        domain=domain,
        walls=walls,
        names=names,
        settings=dict(json.loads(attrs.get("settings", "{}"))),
        file=path,
    )


def is_state_file(path: Path) -> bool:
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            return state_kind(read_attributes(file)) is not None
    except (OSError, InputError, RuntimeError, KeyError):  # whoever reads it next says why
        return False


def read_stored_state(path: Path) -> StoredState:
    try:
        require_walkable(path)
        with h5py.File(path, "r") as file:
            return _read(file, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: not the file of a state: it lacks {error}") from None
    except (OSError, RuntimeError, ValueError, TypeError, AttributeError, IndexError) as error:
        raise InputError(f"{path}: truncated, damaged or not a state's file ({error})") from None
