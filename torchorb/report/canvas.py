"""What all figures share. Nothing here touches pyplot's global state."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.io.atomic import write_atomically
from torchorb.spaces.polynomials import chebyshev_points, values_at

NOISE = 1e-6
"""A variation below this share of a quantity is not magnified."""
RESULT, GUESS = "tab:blue", "tab:orange"


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def plain(text: str) -> str:
    """Users' text, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def as_png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> Path:
    write_atomically(path, as_png(figure), replace=True)
    return path


def on_even_grid(fields: np.ndarray, walls: tuple[bool, ...]) -> np.ndarray:
    """(..., x, y) fields at the centres of enough equal cells to look smooth."""
    for axis, is_wall in enumerate(walls, -len(walls)):
        values, count = np.moveaxis(fields, axis, -1), fields.shape[axis]
        cells = max(count, 128 // len(walls))
        if is_wall:
            series = np.linalg.inv(values_at(chebyshev_points(count), count))
            values = values @ (series @ values_at((2 * np.arange(cells) + 1) / cells - 1, count))
        elif cells > count:
            values = np.fft.irfft(
                np.fft.rfft(values, norm="forward")[..., : (count + 1) // 2], cells, norm="forward"
            )
        fields = np.moveaxis(values, -1, axis)
    return fields


def colours(field: np.ndarray, every: np.ndarray | None = None) -> dict[str, Any]:
    """White at zero for a field that changes sign; never so fine as to show only rounding.

    `every` holds the other components too, for one that is zero throughout.
    """
    low, high = float(field.min()), float(field.max())
    size = (
        max(-low, high, 1e-6 * NOISE * float(abs(field if every is None else every).max())) or 1.0
    )
    if min(-low, high) > 1e-3 * size or max(-low, high) < size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    margin = 0.1 * size * (high - low < NOISE * size)
    return {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin}


def show_field(
    axes: Any, field: np.ndarray, extent: tuple[float, ...], scale: dict[str, Any]
) -> Any:
    """With its first axis horizontal."""
    options = {"origin": "lower", "aspect": "auto", "interpolation": "bilinear"}
    return axes.imshow(field.T, extent=extent, **scale, **options)


def without_noise(axes: Any, values: np.ndarray, scale: float = 0.0) -> None:
    """Widen the vertical axis for values that are constant but for rounding or a solver's error."""
    size = max(float(abs(values).max()), scale)
    if np.ptp(values) <= NOISE * size:
        axes.set_ylim(values.mean() + (size or 1.0) * np.array([-0.1, 0.1]))
