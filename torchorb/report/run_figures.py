"""Pictures of a whole run: a network of connections, or a branch."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path as Outline

from torchorb.refinement.orbit import Orbit
from torchorb.report.canvas import GUESS, RESULT, new_figure, plain, without_noise
from torchorb.studies.branches.records import FOLD, turning_points

_NODE_RADIUS = 0.15  # in the graph's units; arrows stop this far from a state's centre
_MOST_ON_CIRCLE = 7  # states; with more, a circle's arrows are hard to follow
_MARKERS = "oD^v<>PX"


def _arrow(start: np.ndarray, end: np.ndarray, lane: int, color: str) -> tuple[Any, np.ndarray]:
    """A curved arrow between the rims of two nodes, and the place for its label."""

    def rim(node: np.ndarray, toward: np.ndarray) -> np.ndarray:
        return node + _NODE_RADIUS * (toward - node) / np.linalg.norm(toward - node)

    if np.array_equal(start, end):
        outward, side = (0.65 + 0.25 * lane) * start, 0.35 * np.array([-start[1], start[0]])
        controls = [start + outward + side, start + outward - side]
    else:
        chord = end - start
        bend = (0.1 + 0.2 * lane) * np.array([chord[1], -chord[0]]) / np.linalg.norm(chord)
        controls = [start + chord / 3 + bend, end - chord / 3 + bend]
    points = np.array([rim(start, controls[0]), *controls, rim(end, controls[1])])
    outline = Outline(points, [Outline.MOVETO, *[Outline.CURVE4] * 3])
    patch = FancyArrowPatch(path=outline, arrowstyle="-|>", mutation_scale=16, color=color, lw=1.6)
    return patch, np.array([0.216, 0.432, 0.288, 0.064]) @ points


def _network_title(system: str, parameters: Mapping[str, float], missing: str) -> str:
    values = ", ".join(f"{name} = {value:g}" for name, value in parameters.items())
    return plain(
        f"{system} ({values}): connections found\n{missing} means not found; it may still exist."
    )


def _as_table(labels: list[str], notes: Mapping[str, str], orbits: Sequence[Orbit]) -> Figure:
    figure, count = new_figure(*[min(2 + 0.62 * len(labels), 40)] * 2), len(labels)
    axes = figure.add_subplot(xlim=(-0.5, count - 0.5), ylim=(count - 0.5, -0.5))
    for (row, origin), (column, destination) in product(enumerate(labels), repeat=2):
        own = [
            o.family_dimension for o in orbits if (o.origin, o.destination) == (origin, destination)
        ]
        lines = [str(own.count(0))] * (0 in own) + [f"dim {each}" for each in sorted(own) if each]
        colour = (RESULT if 0 in own else GUESS) if own else "whitesmoke"
        axes.add_patch(Rectangle((column - 0.47, row - 0.47), 0.94, 0.94, color=colour, alpha=0.5))
        axes.text(column, row, "\n".join(lines), ha="center", va="center", fontsize=8)
    axes.set_xticks(range(count), list(map(plain, labels)))
    axes.set_yticks(range(count), [plain(label + notes.get(label, "")) for label in labels])
    axes.set(xlabel="to", ylabel="from")
    return figure


def _as_circle(labels: list[str], notes: Mapping[str, str], orbits: Sequence[Orbit]) -> Figure:
    turns = 2 * np.pi * np.arange(len(labels)) / max(len(labels), 1)
    places = dict(zip(labels, np.stack([-np.sin(turns), np.cos(turns)], axis=1), strict=True))
    edges: dict[tuple[str, str, bool], list[int]] = defaultdict(list)
    for orbit in orbits:
        edges[orbit.origin, orbit.destination, orbit.family_dimension > 0].append(
            orbit.family_dimension
        )

    figure = new_figure(7.5, 7.8)
    axes = figure.add_subplot(aspect="equal", xlim=(-1.8, 1.8), ylim=(-1.8, 1.8))
    axes.set_axis_off()
    for (origin, destination, is_family), dimensions in edges.items():
        color = GUESS if is_family else RESULT
        lane = int(is_family and (origin, destination, False) in edges)
        patch, middle = _arrow(places[origin], places[destination], lane, color)
        axes.add_patch(patch)
        text = (
            "dim " + ", ".join(map(str, sorted(dimensions))) if is_family else str(len(dimensions))
        )
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(
            middle[0], middle[1], text, color=color, ha="center", va="center", fontsize=8, bbox=box
        )
    for label, (x, y) in places.items():
        box = {"boxstyle": "circle", "facecolor": "whitesmoke"}
        axes.text(
            x,
            y,
            plain(label + notes.get(label, "")),
            ha="center",
            va="center",
            fontsize=9,
            bbox=box,
        )
    return figure


def network_figure(
    unstable: Mapping[str, int],
    orbits: Sequence[Orbit],
    system: str,
    parameters: Mapping[str, float],
) -> Figure:
    """Isolated orbits and families, as arrows between a few states or as a table of many.

    `unstable` holds the unstable dimension of each state, by label.
    """
    notes = {label: f"\n{count} unst." for label, count in unstable.items()}
    labels = list(
        dict.fromkeys([*notes, *(end for o in orbits for end in (o.origin, o.destination))])
    )
    is_crowded = len(labels) > _MOST_ON_CIRCLE
    figure = (_as_table if is_crowded else _as_circle)(labels, notes, orbits)
    keys = {RESULT: "isolated orbits (how many)", GUESS: "families (their dimensions)"}
    figure.legend(
        handles=[Line2D([], [], color=c, label=t) for c, t in keys.items()],
        loc="outside lower center",
        ncols=2,
    )
    missing = "An empty cell" if is_crowded else "A missing arrow"
    figure.axes[0].set_title(_network_title(system, parameters, missing))
    return figure


def branch_figure(
    orbits: Sequence[Orbit],
    names: Sequence[str],
    events: Sequence[tuple[str, list[float]]] | None,
) -> Figure:
    """Each free parameter, and the arc length, against the first of `names`.

    An event comes with the same numbers. Without any record of events, folds are marked at steps.
    """
    table = np.array([[*map(o.parameters.get, names), o.arc_length] for o in orbits])
    if events is None:
        events = [(FOLD, table[step].tolist()) for step in turning_points(table[:, 0])]
    figure, kinds = new_figure(5 * len(names), 4), dict.fromkeys(kind for kind, _ in events)
    for index, name in enumerate([*names[1:], "arc length"], 1):
        axes = figure.add_subplot(1, len(names), index, xlabel=plain(names[0]), ylabel=plain(name))
        axes.plot(*table[:, [0, index]].T, ".-", color=RESULT)
        axes.plot(*table[0, [0, index]], "ks", label="start")
        for kind, marker in zip(kinds, _MARKERS, strict=False):
            places = np.array([numbers for each, numbers in events if each == kind])[:, [0, index]]
            axes.plot(*places.T, marker, color=GUESS, mfc="none", ms=10, label=plain(kind))
        # A parameter that is zero all along has no size of its own.
        without_noise(axes, table[:, index], 1e-3 * np.ptp(table[:, 0]) * (name in names))
        axes.legend()
        axes.grid(alpha=0.3)
    figure.suptitle(plain(f"{orbits[0].system}: {orbits[0].origin} → {orbits[0].destination}"))
    return figure
