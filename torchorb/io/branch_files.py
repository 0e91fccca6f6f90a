"""A branch's table, and its events with their orbits, in a run folder."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from torchorb.errors import InputError
from torchorb.io.atomic import safe_name
from torchorb.io.orbit_file import write_orbit
from torchorb.io.run_folder import RunFolder, read_json
from torchorb.studies.branches.records import Branch

EVENTS = "events.json"


def write_branch(run: RunFolder, branch: Branch, names: Sequence[str]) -> None:
    """Write a branch's events and its table in the parameters `names`, over any earlier ones."""
    entries: list[dict[str, Any]] = []
    counts: Counter[str] = Counter()
    for event in branch.events:
        counts[event.kind] += 1
        if event.orbit.file is None:
            path = run.path / "events" / f"{safe_name(event.kind)}_{counts[event.kind]}.nc"
            write_orbit(event.orbit, path, replace=True)
            event.orbit.file = path
        entries.append(
            {
                "kind": event.kind,
                "step": event.step,
                "parameters": event.parameters,
                "arc_length": event.orbit.arc_length,
                "file": event.orbit.file.relative_to(run.path).as_posix(),
            }
        )
    run.write_json(EVENTS, entries)
    folds = branch.folds
    rows = [
        [
            *map(orbit.parameters.get, names),
            orbit.arc_length,
            orbit.defect,
            step in folds,
            orbit.file and orbit.file.name,
            orbit.error,
            "; ".join(event.kind for event in branch.events if event.step == step),
        ]
        for step, orbit in enumerate(branch.orbits)
    ]
    header = [*names, "arc_length", "defect", "fold", "file", "error", "event"]
    run.write_csv("branch.csv", header, rows)


def read_events(run: RunFolder, names: Sequence[str]) -> list[tuple[str, list[float]]] | None:
    """Each event's kind, with the named parameters and then its arc length; None if not written."""
    path = run.path / EVENTS
    if not path.exists():
        return None
    try:
        return [
            (
                str(each["kind"]),
                [*(float(each["parameters"][n]) for n in names), float(each["arc_length"])],
            )
            for each in read_json(path)
        ]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not a list of events ({error!r})") from None
