"""A sweep, which is a batch whose members differ in their parameters, as a table."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

import numpy as np

from torchorb.errors import InputError
from torchorb.io.run_folder import SETTINGS, RunFolder
from torchorb.refinement.orbit import Orbit, Status

TABLE, PICTURE = "sweep.csv", "sweep.png"
_OPTIONS = {
    "origin": "from",
    "destination": "to",
    "shift": "shift",
    "bump": "bump",
    "guess": "guess",
}


@dataclass(frozen=True)
class SweepTable:
    """Every list and array has one entry for each member, in their order."""

    system: str
    varied: dict[str, np.ndarray]
    """The parameters in which the members differ, as requested. A free one is "NAME_start"."""
    options: dict[str, list[Any]]
    """What else they differ in: "from", "to", "shift", "bump" or "guess"."""
    free: tuple[str, ...]
    orbits: list[Orbit | None]
    """None for a member that is not finished."""

    @property
    def statuses(self) -> list[Status]:
        return [orbit.status if orbit else Status.UNFINISHED for orbit in self.orbits]

    def results(self) -> list[tuple[str, np.ndarray]]:
        """The free parameters and the arc length by name; NaN where no orbit was found."""
        table = np.full((len(self.orbits), len(self.free) + 1), np.nan)
        for row, orbit in zip(table, self.orbits, strict=True):
            if orbit and orbit.converged:
                row[:] = *(orbit.parameters[name] for name in self.free), orbit.arc_length
        return list(zip((*self.free, "arc_length"), table.T, strict=True))


def _requested(settings: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    keys = takewhile(settings.__contains__, (f"member {number}" for number in count(1)))
    return [settings[key] for key in keys]


def _varied(settings: Mapping[str, Any]) -> dict[str, np.ndarray]:
    own = [member.get("parameters", {}) for member in _requested(settings)]
    varied = {}
    for name in dict.fromkeys(name for values in own for name in values):
        values = [float(each.get(name, settings["parameters"][name])) for each in own]
        if len(set(values)) > 1:
            varied[f"{name}_start" if name in settings["free"] else name] = np.array(values)
    return varied


def sweep_of(settings: Mapping[str, Any], orbits: Iterable[Orbit]) -> SweepTable | None:
    """The sweep that a run's settings and saved orbits make; None if the run is no sweep."""
    try:
        if not (varied := _varied(settings)):
            return None
        members = _requested(settings)
        options = {title: [each[key] for each in members] for key, title in _OPTIONS.items()}
        options = {title: values for title, values in options.items() if len(set(values)) > 1}
        # The name of a member's file starts with its number.
        saved = {orbit.file.name.partition("-")[0]: orbit for orbit in orbits if orbit.file}
        in_order = [saved.get(str(number)) for number in range(1, len(members) + 1)]
        return SweepTable(
            str(settings["system"]), varied, options, tuple(settings["free"]), in_order
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the run's {SETTINGS} is damaged ({error!r})") from None


def write_table(run: RunFolder, sweep: SweepTable) -> None:
    """A number that is missing, or that belongs to no orbit, leaves its cell empty."""

    def of_orbits(name: str) -> list[Any]:
        return [orbit and getattr(orbit, name) for orbit in sweep.orbits]

    columns: list[tuple[str, Iterable[Any]]] = [
        ("member", range(1, len(sweep.orbits) + 1)),
        *sweep.varied.items(),
        *sweep.options.items(),
        ("status", sweep.statuses),
        *sweep.results(),
        *((name, of_orbits(name)) for name in ("defect", "error", "J_arc")),
        ("file", [path and path.name for path in of_orbits("file")]),
        ("advice", of_orbits("advice")),
    ]
    header, cells = zip(*columns, strict=True)
    run.write_csv(TABLE, header, (list(map(_cell, row)) for row in zip(*cells, strict=True)))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    return value
