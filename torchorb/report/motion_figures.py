"""Pictures of waves and cycles."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchorb.ends.cycle import Cycle
from torchorb.ends.wave import Wave
from torchorb.report.canvas import RESULT, colours, new_figure, plain, save, show_field
from torchorb.report.channel_figures import draw_section
from torchorb.report.sampling import cross_sections, on_even_grid

_MOST_SHOWN = 24  # panels; more would be too small to read


def _draw(axes: Any, end: Wave | Cycle) -> None:
    space, names = end.system.space(), end.system.names
    if isinstance(end, Cycle):
        duration, title = end.period, f"period {end.period:.6g}"
    else:
        duration, title = 1 / max(map(abs, end.turns)), f"speed {end.speed:.4g}"
    axes.set_title(plain(f"{end.label}: {title}, {end.unstable_dimension} unstable"), fontsize=9)
    if len(space.domain) == 3:
        draw_section(axes, cross_sections(end.u), space.domain[2])
        return
    states = end.at(
        np.linspace(0, duration, 1 if len(space.domain) == 2 else 400 if space.domain else 2000)
    )
    if not space.domain:
        shown = np.resize(np.sort(np.argsort(-np.ptp(states, axis=0))[:2]), 2)
        axes.plot(*states[:, shown].T, color=RESULT)
        axes.plot(*states[0, shown], "ko", ms=3)
        labels = [plain(names[i]) if names else f"u[{i}]" for i in shown]
        axes.set(xlabel=labels[0], ylabel=labels[1])
        return
    first = states[:, 0] if space.components > 1 else states
    field, is_plane = on_even_grid(first, space.walls), len(space.domain) == 2
    extent = (
        (0, space.domain[0], 0, space.domain[1]) if is_plane else (0, duration, 0, space.domain[0])
    )
    image = show_field(axes, field[0] if is_plane else field, extent, colours(field))
    axes.set(xlabel="x" if is_plane else "t", ylabel="y" if is_plane else "x")
    axes.figure.colorbar(image, ax=axes, label=plain((*names, "u")[0]))


def draw_motions(ends: Sequence[Wave | Cycle], path: Path) -> Path:
    """A field over one period, or while a wave crosses the domain; of an ODE, two components."""
    shown = ends[:_MOST_SHOWN]
    columns = min(len(shown), 4)
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(3.4 * columns, 2.7 * rows)
    for index, end in enumerate(shown, 1):
        _draw(figure.add_subplot(rows, columns, index), end)
    return save(figure, path)
