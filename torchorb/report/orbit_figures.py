"""Pictures of one orbit, drawn from the orbit alone."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.errors import InputError
from torchorb.io.atomic import write_atomically
from torchorb.refinement.orbit import Orbit
from torchorb.report.canvas import GUESS, RESULT, as_png, new_figure, plain, save, show_field

_SNAPSHOTS = 8
_FRAMES = 48


def _title(orbit: Orbit) -> str:
    shift = f" shifted by {orbit.shift:.4g} L" if orbit.shift else ""
    values = ", ".join(f"{name} = {value:.8g}" for name, value in orbit.parameters.items())
    ends = f"{orbit.system}: {orbit.origin} → {orbit.destination}{shift}"
    error = "" if np.isnan(orbit.error) else f"error {orbit.error:.1e}, "
    return plain(
        f"{ends}  ({values})\n{orbit.status}, defect {orbit.defect:.1e}, {error}"
        f"arc length {orbit.arc_length:.6g}"
    )


def _even_in_angle(orbit: Orbit, count: int) -> np.ndarray:
    return orbit.s0 - orbit.S / np.tan(np.linspace(1e-9, np.pi - 1e-9, count))


def _even_in_length(orbit: Orbit, shares: np.ndarray) -> np.ndarray:
    """The times at which the given shares of the arc length have been travelled."""
    steps = np.linalg.norm(np.diff(orbit.u.reshape(len(orbit.u), -1), axis=0), axis=1)
    times = orbit.s.clip(orbit.s[1], orbit.s[-2])
    return np.interp(shares * steps.sum(), np.r_[0, steps.cumsum()], times)


def _smooth(orbit: Orbit) -> np.ndarray:
    """States close enough to be joined by straight lines, however many turns the curve makes."""
    if orbit.edges is None:
        return orbit.at(_even_in_angle(orbit, 900))
    return orbit.at(_between_nodes(orbit))


def _between_nodes(orbit: Orbit) -> np.ndarray:
    nodes = orbit.s[1:-1]
    return np.interp(
        np.linspace(0, len(nodes) - 1, max(900, 3 * len(nodes))), range(len(nodes)), nodes
    )


def _guess_of(orbit: Orbit) -> Orbit | None:
    return None if orbit.guess is None else replace(orbit, u=orbit.guess)


def draw_contour(axes: Any, orbit: Orbit, title: str) -> None:
    """u(x, s) of a 1D field (its first component), with all time mapped to a finite axis."""
    field = orbit.at(_even_in_angle(orbit, 900)).reshape(900, -1, orbit.u.shape[-1])[:, 0]
    image = show_field(axes, field, (0, np.pi, 0, orbit.domain[0]), float(abs(field).max()))
    ticks = np.linspace(0, np.pi, 7)
    labels = [
        "−∞",
        *(
            f"{orbit.s0 - orbit.S / np.tan(t):.3g}"
            if abs(orbit.s0 - orbit.S / np.tan(t)) > 1e-9
            else "0"
            for t in ticks[1:-1]
        ),
        "∞",
    ]
    axes.set_xticks(ticks, labels)
    axes.set(xlabel="s", ylabel="x", title=title)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.015, 0, 0.02, 1)), label="u")


def _component_label(orbit: Orbit, index: int) -> str:
    """A legend would hide a label that starts with an underscore."""
    if not orbit.names:
        return f"u[{index}]"
    return " " * orbit.names[index].startswith("_") + plain(orbit.names[index])


def _coordinates(orbit: Orbit, states: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Up to three numbers for each state: the components, or the paper's P_k = Im û_k."""
    if not orbit.domain:
        moving = np.sort(np.argsort(-np.ptp(orbit.u, axis=0))[:3])
        return states[:, moving], [_component_label(orbit, i) for i in moving]

    def parts(values: np.ndarray) -> np.ndarray:
        first = values.reshape(len(values), -1, values.shape[-1])[:, 0]
        spectrum = np.fft.rfft(first, norm="forward")
        return np.stack([spectrum.imag, spectrum.real], axis=-1)

    ranges = np.ptp(parts(orbit.u), axis=0)
    active = [k for k, size in enumerate(ranges.max(1)) if size > 1e-5 * ranges.max()]
    numbers = [*active, *(k for k in range(1, 4) if k not in active)][:3]
    which = [int(ranges[k, 1] > 2 * ranges[k, 0] + 1e-9) for k in numbers]
    names = [f"{('Im', 'Re')[w]} $\\hat u_{{{k}}}$" for k, w in zip(numbers, which, strict=True)]
    return parts(states)[:, numbers, which], names


def draw_projection(
    figure: Figure,
    place: Any,
    orbit: Orbit,
    other: Orbit | None,
    labels: tuple[str, str] = ("result", "guess"),
) -> Any:
    """The curve in state space, with another one (by default the guess) for comparison."""
    points, names = _coordinates(orbit, _smooth(orbit))
    axes = figure.add_subplot(place, projection="3d" if len(names) == 3 else None)
    if other is not None:
        axes.plot(*_coordinates(orbit, _smooth(other))[0].T, color=GUESS, lw=1, label=labels[1])
    axes.plot(*points.T, color=RESULT, label=labels[0])
    axes.plot(*points[:1].T, "ko", label=plain(f"from {orbit.origin}"))
    axes.plot(*points[-1:].T, "ks", mfc="white", ms=4, label=plain(f"to {orbit.destination}"))
    axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    axes.locator_params(nbins=4)
    if len(names) == 3:
        axes.set_box_aspect(None, zoom=0.85)  # type: ignore[call-arg]
    axes.legend(fontsize=8, loc="upper left")
    return axes


def draw_history(axes: Any, orbit: Orbit) -> None:
    history, is_descent = orbit.history, orbit.settings.get("method") == "descent"
    along = history["effort" if is_descent else "iteration"]
    axes.set(xlabel="τ" if is_descent else "Gauss-Newton step", ylabel="$J_{arc}$", yscale="log")
    for sections in dict.fromkeys(history["M"]):
        stage = (history["M"] == sections) & (history["J_arc"] > 0)
        axes.plot(
            along[stage],
            history["J_arc"][stage],
            "-" if is_descent else ".-",
            label=f"M = {sections:.0f}",
        )
    if len(history):
        axes.legend(fontsize=8)
    axes.grid(alpha=0.3)


def _draw_components(axes: Any, orbit: Orbit) -> None:
    early, late = _even_in_length(orbit, np.array([0.003, 0.997]))
    times = np.linspace(early - 0.15 * (late - early), late + 0.15 * (late - early), 800)
    nodes = _between_nodes(orbit)
    times = np.union1d(times, nodes[(nodes > times[0]) & (nodes < times[-1])])
    axes.plot(times, orbit.at(times), lw=1.5 if orbit.u.shape[1] <= 8 else 0.4)
    axes.set(xlabel="s", ylabel="u")
    if orbit.u.shape[1] <= 8:
        axes.legend([_component_label(orbit, i) for i in range(orbit.u.shape[1])], fontsize=8)


def _planes(orbit: Orbit, count: int) -> tuple[list[str], np.ndarray]:
    """2D fields (the first component) at even steps of arc length, both ends included."""
    times = _even_in_length(orbit, np.linspace(0, 1, count))[1:-1]
    fields = np.concatenate([orbit.u[:1], orbit.at(times), orbit.u[-1:]])
    labels = ["s = −∞", *(f"s = {time:.3g}" for time in times), "s = ∞"]
    return labels, fields.reshape(count, -1, *fields.shape[-2:])[:, 0]


def _draw_plane(axes: Any, orbit: Orbit, field: np.ndarray, title: str, limit: float = 0) -> Any:
    image = show_field(axes, field, (0, orbit.domain[0], 0, orbit.domain[1]), limit)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return image


def _draw_budget(axes: Any, orbit: Orbit) -> None:
    """Dissipation against energy input where the system has them; else the size against time."""
    if not {"input", "dissipation"} <= orbit.observables.keys():
        axes.plot(np.arange(len(orbit.u)), np.sqrt((orbit.u**2).reshape(len(orbit.u), -1).mean(1)))
        axes.set(xlabel="section", ylabel="rms of u")
        return
    power, loss = orbit.observables["input"], orbit.observables["dissipation"]
    span = [min(power.min(), loss.min()), max(power.max(), loss.max())]
    axes.plot(span, span, ":", color="gray", label="I = D")
    axes.plot(power, loss, color=RESULT)
    axes.plot(power[0], loss[0], "ko", label=plain(f"from {orbit.origin}"))
    axes.plot(power[-1], loss[-1], "ks", mfc="white", label=plain(f"to {orbit.destination}"))
    axes.set(xlabel="energy input I", ylabel="dissipation D")
    axes.legend(fontsize=8)


def _plane_figure(orbit: Orbit) -> Figure:
    figure = new_figure(13, 6)
    cells = figure.add_gridspec(2, 5, width_ratios=[1, 1, 1, 1, 1.5])
    for index, (label, field) in enumerate(zip(*_planes(orbit, _SNAPSHOTS), strict=True)):
        axes = figure.add_subplot(cells[divmod(index, 4)])
        figure.colorbar(
            _draw_plane(axes, orbit, field, label), ax=axes, location="bottom", shrink=0.8
        )
    _draw_budget(figure.add_subplot(cells[0, 4]), orbit)
    draw_history(figure.add_subplot(cells[1, 4]), orbit)
    return figure


def _animation(orbit: Orbit) -> bytes:
    from PIL import Image

    labels, fields = _planes(orbit, _FRAMES)
    figure = new_figure(4.6, 4)
    axes = figure.add_subplot()
    image = _draw_plane(axes, orbit, fields[0], labels[0], float(abs(fields).max()))
    figure.colorbar(image, ax=axes)
    frames = []
    for label, field in zip(labels, fields, strict=True):
        image.set_data(field.T)
        axes.set_title(plain(f"{orbit.origin} → {orbit.destination}, {label}"))
        frames.append(Image.open(io.BytesIO(as_png(figure, 80))).convert("RGB"))
        figure.set_layout_engine("none")
    buffer = io.BytesIO()
    durations = [800, *[100] * (_FRAMES - 2), 800]
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    return buffer.getvalue()


def _curve_figure(orbit: Orbit) -> Figure:
    # Fixed margins, since an automatic layout draws everything twice.
    figure, guess = Figure(figsize=(12, 6.8)), _guess_of(orbit)
    cells = figure.add_gridspec(
        3, 2, left=0.07, right=0.97, bottom=0.08, top=0.87, wspace=0.14, hspace=0.62
    )
    if orbit.domain:
        draw_contour(
            figure.add_subplot(cells[0, 0]), guess or orbit, "guess" if guess else "result"
        )
        draw_contour(figure.add_subplot(cells[1, 0]), orbit, "result")
    else:
        _draw_components(figure.add_subplot(cells[:2, 0]), orbit)
    draw_history(figure.add_subplot(cells[2, 0]), orbit)
    draw_projection(figure, cells[:, 1], orbit, guess)
    return figure


def draw_orbit(orbit: Orbit, folder: Path, stem: str) -> list[Path]:
    """A summary picture; for a 2D field, an animation too."""
    if not np.isfinite(orbit.u).all():
        raise InputError(f"{orbit.file or 'the orbit'} holds NaN or infinity and cannot be drawn")
    if orbit.u.ndim - 1 - len(orbit.domain) not in ((0, 1) if orbit.domain else (1,)):
        raise InputError(f"{orbit.file}: states of shape {orbit.u.shape[1:]} do not fit its domain")
    is_plane = len(orbit.domain) == 2
    figure = _plane_figure(orbit) if is_plane else _curve_figure(orbit)
    figure.suptitle(_title(orbit))
    paths = [save(figure, folder / f"{stem}.png")]
    if is_plane:
        paths.append(folder / f"{stem}.gif")
        write_atomically(paths[-1], _animation(orbit), replace=True)
    return paths


def thumbnail(orbit: Orbit) -> bytes:
    """One small panel, as PNG."""
    figure = Figure(figsize=(6, 3))
    figure.subplots_adjust(0.1, 0.16, 0.87 if len(orbit.domain) == 1 else 0.98, 0.88)
    title = plain(f"{orbit.origin} → {orbit.destination}: {orbit.status}")
    orbit = replace(orbit, u=np.nan_to_num(orbit.u, posinf=0, neginf=0))
    if len(orbit.domain) == 2:
        for axes, label, field in zip(figure.subplots(1, 4), *_planes(orbit, 4), strict=True):
            _draw_plane(axes, orbit, field, label)
    elif orbit.domain:
        draw_contour(figure.add_subplot(), orbit, "")
    else:
        _draw_components(figure.add_subplot(), orbit)
    figure.suptitle(title)
    return as_png(figure, 80)
