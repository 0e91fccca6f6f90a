"""What all figures share. Nothing here touches pyplot's global state."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.io.atomic import write_atomically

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


def show_field(axes: Any, field: np.ndarray, extent: tuple[float, ...], limit: float = 0) -> Any:
    """A signed field with its first axis horizontal, white at zero."""
    limit = limit or float(abs(field).max()) or 1.0
    options = {"cmap": "RdBu_r", "origin": "lower", "aspect": "auto", "interpolation": "bilinear"}
    return axes.imshow(field.T, extent=extent, vmin=-limit, vmax=limit, **options)
