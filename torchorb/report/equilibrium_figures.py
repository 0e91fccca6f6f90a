"""Pictures of equilibria and their unstable eigenvectors."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchorb.ends.equilibrium import Equilibrium
from torchorb.report.canvas import new_figure, plain, save, show_field

_MOST_STATES, _MOST_ROWS, _MOST_VECTORS = 24, 8, 6


def _draw_state(axes: Any, state: Equilibrium, values: np.ndarray, title: str) -> None:
    domain = state.system.space().domain
    if len(domain) == 2:
        show_field(axes, values.reshape(-1, *values.shape[-2:])[0], (0, domain[0], 0, domain[1]))
        axes.set(aspect="equal", xticks=[], yticks=[])
    elif domain:
        closed = np.concatenate([values, values[..., :1]], axis=-1)
        axes.plot(np.linspace(0, domain[0], closed.shape[-1]), closed.T)
        axes.set(xlabel="x", xlim=(0, domain[0]))
    else:
        axes.stem(values, basefmt="k-")
        axes.locator_params(axis="x", integer=True)
        axes.set(xlabel="component")
    axes.set_title(plain(title), fontsize=9)


def draw_equilibria(states: Sequence[Equilibrium], folder: Path) -> list[Path]:
    """equilibria.png, and eigenvectors.png with the real and imaginary parts of complex pairs."""
    shown = states[:_MOST_STATES]
    columns = min(len(shown), 4 if len(shown) <= 8 else 6)
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(2.8 * columns, 2.5 * rows)
    for index, state in enumerate(shown, 1):
        title = f"{state.label}: energy {state.energy:.4g}, {state.unstable_dimension} unstable"
        _draw_state(figure.add_subplot(rows, columns, index), state, state.u, title)
    paths = [save(figure, folder / "equilibria.png")]

    unstable = [state for state in states if state.unstable_dimension][:_MOST_ROWS]
    if not unstable:
        return paths
    columns = min(max(state.unstable_dimension for state in unstable), _MOST_VECTORS)
    figure = new_figure(2.4 * columns, 2.1 * len(unstable))
    for row, state in enumerate(unstable):
        count = min(state.unstable_dimension, columns)
        pairs = zip(state.eigenvalues[:count], state.eigenvectors, strict=False)
        for column, (value, vector) in enumerate(pairs, 1):
            is_complex = abs(value.imag) > 1e-7 * abs(value)
            part = "Im" if is_complex and value.imag < 0 else "Re"
            label = f"{value.real:.4f}" + f" ± {abs(value.imag):.4f}i, {part}" * bool(is_complex)
            axes = figure.add_subplot(len(unstable), columns, row * columns + column)
            _draw_state(
                axes,
                state,
                vector.imag if part == "Im" else vector.real,
                f"{state.label}: λ = {label}",
            )
    return [*paths, save(figure, folder / "eigenvectors.png")]
