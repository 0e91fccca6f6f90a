"""Results as tables or as JSON."""

import json
import math
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from torchorb.ends.equilibrium import grid_caveat, unstable_in_subspace
from torchorb.finding.equilibria import Equilibria
from torchorb.io.run_folder import read_settings
from torchorb.io.sweep_table import PICTURE, TABLE, SweepTable, sweep_of
from torchorb.refinement.orbit import Orbit, Status
from torchorb.report.crowds import FEW
from torchorb.studies.branches.records import Branch
from torchorb.studies.verify import Verification

_ORBIT_FIELDS = (
    "parameters J_arc defect error parameter_errors arc_length seconds shift symmetry "
    "family_dimension unstable_dimensions mesh N M S device advice"
)
_WIDTH = 80  # columns, for output that goes to a file or to a narrow terminal
_ROUNDING = 1e-18  # of a state: a smaller component is what Newton's method left of a zero
_MINOR = (
    "seconds",
    "J_arc",
    "N×M",
    "M",
    "end_residual",
    "drift",
    "shift",
    "from",
    "to",
    "file",
    "defect",
    "unstable",
)
"""The order in which columns give way; those that tell the rows apart stay."""
_TEXT = ("from", "to", "file", "leading", "state", "closing")


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _figure(value: float, form: str = ".1e") -> str:
    """Blank for one that could not be measured."""
    return "" if math.isnan(value) else format(value, form)


def _print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(_finite(dict(document)), indent=1, allow_nan=False, default=str))


def _print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Within 80 columns, or a wider terminal: minor columns go, then text wraps."""
    if not rows:
        return
    width = max(_WIDTH, shutil.get_terminal_size().columns if sys.stdout.isatty() else 0)
    columns = {key: [str(row[key]) for row in rows] for key in rows[0]}
    columns = {key: cells for key, cells in columns.items() if any(cells)}

    def size(key: str) -> int:
        return max(map(len, [key, *columns[key]]))

    def excess() -> int:
        return sum(size(key) + 2 for key in columns) - 2 - width

    for key in _MINOR:
        is_said = key in ("from", "to", "shift") and len(set(columns.get(key, ()))) > 1
        is_said |= key in ("file", "unstable") and "from" not in rows[0]
        is_orphan = key == "to" and "from" not in columns
        if key in columns and (excess() > 0 or is_orphan) and not is_said:
            del columns[key]
    widths = {key: size(key) for key in columns}
    wrapping = [key for key in columns if key.split()[0] in _TEXT]
    for _ in range(excess() if wrapping else 0):
        widest = max(wrapping, key=widths.__getitem__)
        widths[widest] = max(widths[widest] - 1, 8)
    rule = ["-" * each for each in widths.values()]
    for row in [list(columns), rule, *zip(*columns.values(), strict=True)]:
        cells = [textwrap.wrap(cell, each) for cell, each in zip(row, widths.values(), strict=True)]
        for line in zip_longest(*cells, fillvalue=""):
            print("  ".join(map(str.ljust, line, widths.values())).rstrip())


def orbits(
    found: Sequence[Orbit],
    folder: Path,
    as_json: bool,
    remarks: Iterable[str] = (),
    shown: Sequence[str] = (),
    **extra: Any,
) -> None:
    """Print orbits, with a column for each `shown` parameter and with `extra` in the JSON."""
    if as_json:
        entries = [
            {"status": o.status, "file": o.file, "from": o.origin, "to": o.destination}
            | {name: getattr(o, name) for name in _ORBIT_FIELDS.split()}
            for o in found
        ]
        _print_json({"orbits": entries, "out": folder, "remarks": list(remarks), **extra})
        return
    _print_table([_row(orbit, shown) for orbit in found])
    for orbit in found:
        if orbit.advice and orbit.file:
            print(f"{orbit.file.stem}: {orbit.advice}")
    print(*remarks, f"Results are in {folder}", sep="\n")
    drawable = [orbit.file for orbit in found if orbit.file and np.isfinite(orbit.u).all()]
    if not all(path.with_suffix(".png").exists() for path in drawable):
        _print_how_to_draw("the orbits" if len(drawable) > 1 else "the orbit", folder)


def _print_how_to_draw(what: str, target: Path) -> None:
    print(f"To draw {what}: torchorb plot {shlex.quote(str(target))}")


def batch(found: Sequence[Orbit], folder: Path, as_json: bool, shown: Sequence[str]) -> None:
    """The members of `connect`, one by one; but a sweep of more than a few is summed up."""
    sweep = None if as_json else sweep_of(read_settings(folder), found)
    if sweep and len(found) > FEW:
        _print_sweep(sweep)
        print(f"Results are in {folder}")
        if example := next((each.file for each in found if each.converged), None):
            _print_how_to_draw("an orbit", example)
    else:
        orbits(found, folder, as_json, shown=shown)
    if sweep:
        print(f"The whole sweep is in {folder / TABLE} and {folder / PICTURE}")


def _range(values: np.ndarray) -> str:
    """The text "least to greatest" for these values; blank if they are all missing."""
    if not len(values := values[~np.isnan(values)]):
        return ""
    return " to ".join(dict.fromkeys(f"{each:.6g}" for each in (values.min(), values.max())))


def _print_sweep(sweep: SweepTable) -> None:
    """A row for each status, and the advice of the first member that has it."""
    statuses, rows, remarks = np.array(sweep.statuses), [], []
    for status in (each for each in Status if each in statuses):
        members = np.flatnonzero(statuses == status)
        found = [orbit for member in members if (orbit := sweep.orbits[member])]
        row: dict[str, Any] = {"status": status, "members": len(members)}
        *free, (_, arc_length) = sweep.results()
        for name, values in [*sweep.varied.items(), *free, ("arc length", arc_length)]:
            row[name] = _range(values[members])
        errors = [orbit.error for orbit in found if orbit.converged]
        rows.append(row | {"max error": _figure(np.max(errors)) if errors else ""})
        advised = [
            (orbit.file.stem, orbit.advice) for orbit in found if orbit.file and orbit.advice
        ]
        for name, advice in advised[:1]:
            first = f" (the first of {len(advised)})" if len(advised) > 1 else ""
            remarks.append(f"{name}{first}: {advice}")
    _print_table(rows)
    for remark in remarks:
        print(remark)


def _row(orbit: Orbit, shown: Sequence[str]) -> dict[str, Any]:
    row: dict[str, Any] = {"from": orbit.origin, "to": orbit.destination}
    if orbit.domain:
        row["shift"] = f"{orbit.shift:.4g}"
    return row | {
        "status": orbit.status,
        **{name: _figure(orbit.parameters[name], ".10g") for name in shown},
        "J_arc": _figure(orbit.J_arc),
        "defect": _figure(orbit.defect),
        "error": _figure(orbit.error),
        "arc length": _figure(orbit.arc_length, ".7g"),
        "unstable": "→".join(map(str, orbit.unstable_dimensions)),
        "family": f"dim {orbit.family_dimension}" if orbit.family_dimension else "",
        "N×M" if orbit.N else "M": f"{orbit.N}×{orbit.M}" if orbit.N else orbit.M,
        "seconds": f"{orbit.seconds:.2f}",
        "file": orbit.file.name if orbit.file else "",
    }


def branch(found: Branch, folder: Path, as_json: bool) -> None:
    name = found.parameter
    shown = [name, *(found.orbits[0].settings["free"] if found.orbits else ())]
    shown = list(dict.fromkeys(shown))
    events = [
        {"kind": event.kind, "parameters": event.parameters, "file": event.orbit.file}
        for event in found.events
    ]
    remarks = [
        f"{event.kind.capitalize()} at "
        + ", ".join(f"{each} = {event.parameters[each]:.8g}" for each in shown)
        + "."
        for event in found.events
    ]
    remarks.append(f"Stopped: {found.reason}.")
    folds = [found.orbits[index].parameters[name] for index in found.folds]
    extra = {"reached": found.reached, "folds": folds, "events": events}
    orbits(found.orbits, folder, as_json, remarks, shown, **extra)


def equilibria(found: Equilibria, folder: Path, as_json: bool) -> None:
    entries, rows = [], []
    for state in found:
        leading = state.eigenvalues[: max(state.unstable_dimension, 10)]
        unstable = None if grid_caveat(state) else state.unstable_dimension
        entry = {
            "label": state.label,
            "energy": state.energy,
            "unstable_dimension": unstable,
        }
        entry["neutral_dimension"] = state.neutral_dimension
        entry |= {
            "file": folder / f"{state.label}.nc",
            "eigenvalues": [[v.real, v.imag] for v in leading],
        }
        entry["observables"] = seen = {k: float(v) for k, v in state.system.observe(state).items()}
        row = {
            "label": state.label,
            "energy": f"{state.energy:.6g}",
            "dissipation": f"{seen['dissipation']:.7g}" if "dissipation" in seen else "",
            "unstable": "?" if unstable is None else unstable,
        }
        if state.system.search_symmetries():
            entry["unstable_in_subspace"] = count = unstable_in_subspace(state)
            row["in subspace"] = "" if count is None else count
        row["neutral"] = state.neutral_dimension
        row["leading eigenvalues"] = _complex_text(
            state.leading_eigenvalues[: max(state.unstable_dimension, 1)]
        )
        if not state.resolution and len(state.u) <= 8:
            heading = f"state ({','.join(state.system.names)})" if state.system.names else "state"
            shown = np.where(abs(state.u) > _ROUNDING * abs(state.u).max(), state.u, 0)
            entry["state"], row[heading] = state.u.tolist(), ", ".join(f"{v:.8g}" for v in shown)
        entries.append(entry)
        rows.append(row)
    if as_json:
        _print_json(
            {
                "equilibria": entries,
                "names": found and found[0].system.names,
                "remarks": [found.remark],
                "missing": found.missing,
                "out": folder,
            }
        )
        return
    _print_table(rows)
    print(
        found.remark, f"Results are in {folder}" if found else "No equilibrium was found.", sep="\n"
    )


def _complex_text(values: Any) -> str:
    texts = [
        f"{v.real:.4g}" + (f"±{v.imag:.4g}i" if v.imag > 1e-7 * abs(v) else "")
        for v in values
        if v.imag >= -1e-7 * abs(v)
    ]
    return ", ".join([*texts[:6], "..."] if len(texts) > 6 else texts)


def motions(found: Any, kind: str, folder: Path, as_json: bool) -> None:
    """Print waves or cycles, as `kind` says, in a table or as JSON."""
    own = ("speed", "frequency") if kind == "waves" else ("period", "shift", "closing")
    spectral, entries, rows = "eigenvalues" if kind == "waves" else "multipliers", [], []
    for end in found:
        names = (
            "label",
            *own,
            "energy",
            "unstable_dimension",
            "neutral_dimension",
            "defect",
            "error",
        )
        values, count = getattr(end, spectral), end.unstable_dimension
        entry: dict[str, Any] = {name: getattr(end, name) for name in names}
        entry["file"] = folder / f"{end.label}.nc"
        entries.append(entry | {spectral: [[v.real, v.imag] for v in values[: max(count, 10)]]})
        row = {"label": end.label, own[0]: f"{entry[own[0]]:.10g}"}
        row[own[1]] = f"{entry[own[1]]:.7g}" if entry[own[1]] else ""
        closing = entry.get("closing", "none")
        row["closing"] = "" if entry[own[1]] or closing == "none" else closing
        row |= {"energy": f"{end.energy:.6g}", "unstable": count, "error": _figure(end.error)}
        leading = values[~end.splitting().trivial][: max(count, 1)]
        rows.append(row | {f"leading {spectral}": _complex_text(leading)})
    if as_json:
        _print_json({kind: entries, "remarks": [found.remark], "out": folder})
        return
    _print_table(rows)
    print(
        *filter(None, [found.remark]),
        f"Results are in {folder}" if found else f"No {kind} were found.",
        sep="\n",
    )


def verifications(results: Sequence[tuple[Path, Verification]], as_json: bool) -> None:
    if as_json:
        _print_json({"orbits": [{"file": path, **asdict(result)} for path, result in results]})
        return
    _print_table(
        [
            {"file": path, "status": result.status, "arc length": f"{result.arc_length:.7g}"}
            | {
                name: _figure(getattr(result, name))
                for name in ("defect", "error", "end_residual", "drift")
            }
            for path, result in results
        ]
    )
    for path, result in results:
        if result.advice:
            print(f"{path}: {result.advice}")
