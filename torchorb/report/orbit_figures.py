"""Pictures of one orbit, drawn from the orbit alone."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.errors import InputError
from torchorb.io.atomic import write_atomically
from torchorb.refinement.orbit import Orbit, Status
from torchorb.report import channel_figures as channels
from torchorb.report import field_figures as fields
from torchorb.report.canvas import (
    GUESS,
    NOISE,
    RESULT,
    Picture,
    draw_path,
    draw_series,
    new_figure,
    plain,
    save,
)
from torchorb.report.sampling import components_of, even_in_length, even_in_time, smooth


def _title(orbit: Orbit) -> str:
    shift = f" shifted by {orbit.shift:.4g} L" if orbit.shift else ""
    values = ", ".join(f"{name} = {value:.8g}" for name, value in orbit.parameters.items())
    ends = f"{orbit.system}: {orbit.origin} → {orbit.destination}{shift}"
    heading = f"{ends}  ({values})" if values else ends
    error = "" if np.isnan(orbit.error) else f"error {orbit.error:.1e}, "
    return plain(
        f"{heading}\n{orbit.status}, defect {orbit.defect:.1e}, {error}"
        f"arc length {orbit.arc_length:.6g}"
    )


def _guess_of(orbit: Orbit) -> Orbit | None:
    return None if orbit.guess is None else replace(orbit, u=orbit.guess)


def _names(orbit: Orbit) -> tuple[str, ...]:
    """The names of an ODE's components."""
    return orbit.names or tuple(f"u[{i}]" for i in range(orbit.u.shape[1]))


def _coordinates(orbit: Orbit, states: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Up to three numbers for each state: the components, or the paper's P_k = Im û_k."""
    if not orbit.domain:
        moving = np.sort(np.argsort(-np.ptp(orbit.u, axis=0))[:3])
        return states[:, moving], [plain(_names(orbit)[i]) for i in moving]

    def parts(values: np.ndarray) -> np.ndarray:
        """Between walls, sines and cosines of k half waves."""
        first = components_of(orbit, values)[0]
        spectrum = np.fft.rfft(first, first.shape[-1] * (1 + orbit.walls[0]), norm="forward")
        return np.stack([spectrum.imag, spectrum.real], axis=-1)

    ranges = np.ptp(parts(orbit.u), axis=0)
    active = [k for k, size in enumerate(ranges.max(1)) if size > 1e-5 * ranges.max()]
    numbers = [*active, *(k for k in range(1, 4) if k not in active)][:3]
    if orbit.ends and not orbit.walls[0] and "-x" not in orbit.symmetry:  # it may drift
        moduli = np.linalg.norm(parts(states)[:, numbers], axis=-1)
        return moduli, [f"$|\\hat u_{{{k}}}|$" for k in numbers]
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
    points, names = _coordinates(orbit, smooth(orbit))
    axes = figure.add_subplot(place, projection="3d" if len(names) == 3 else None)
    if other is not None:
        axes.plot(*_coordinates(orbit, smooth(other))[0].T, color=GUESS, lw=1, label=labels[1])
    axes.plot(*points.T, color=RESULT, label=labels[0], lw=0.7 if orbit.ends else None)
    for end, style in zip(orbit.ends or (), ("k-", "k--"), strict=False):
        axes.plot(*_coordinates(orbit, end.u)[0].T, style, lw=1.8)
    axes.plot(*points[:1].T, "ko", label=plain(f"from {orbit.origin}"))
    axes.plot(*points[-1:].T, "ks", mfc="white", ms=4, label=plain(f"to {orbit.destination}"))
    axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    for name, values in zip("xyz", points.T, strict=False):
        if np.ptp(values) < NOISE * np.ptp(points, axis=0).max():
            axes.set(
                **{
                    f"{name}lim": values.mean()
                    + np.ptp(points, axis=0).max() * np.array([-0.5, 0.5])
                }
            )
    axes.locator_params(nbins=4)
    if len(names) == 3:
        axes.set_box_aspect(None, zoom=0.85)  # type: ignore[call-arg]
        axes.tick_params(labelsize=8)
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
    axes.locator_params("x", integer=not is_descent)
    axes.grid(alpha=0.3)


def _draw_components(axes: Any, orbit: Orbit) -> None:
    times = even_in_time(orbit, 800)
    draw_series(axes, times, orbit.at(times), _names(orbit))
    axes.set(xlabel="s", ylabel="u")


def _draw_budget(axes: Any, orbit: Orbit) -> None:
    """Dissipation against energy input where the system has them; else the size against time."""
    if not {"input", "dissipation"} <= orbit.observables.keys():
        times = even_in_length(orbit, np.linspace(0.001, 0.999, 200))
        axes.plot(times, np.sqrt(((orbit.at(times) - orbit.u[0]) ** 2).reshape(200, -1).mean(1)))
        axes.set(xlabel="s", ylabel="distance from the origin")
        return
    power, loss = orbit.observables["input"], orbit.observables["dissipation"]
    if orbit.edges is None:  # the rational grid has too few sections for a smooth line
        inside = even_in_length(orbit, np.linspace(0.001, 0.999, 300))
        times = np.union1d(orbit.s, inside)
        power, loss = replace(orbit, u=np.stack([power, loss], axis=1)).at(times).T
    span = [min(power.min(), loss.min()), max(power.max(), loss.max())]
    axes.plot(span, span, ":", color="gray", label="I = D")
    draw_path(axes, orbit, power, loss)
    axes.set(xlabel="energy input I", ylabel="dissipation D")


def _plane_figure(orbit: Orbit) -> Figure:
    figure = new_figure(13, 6)
    cells = figure.add_gridspec(2, 2, width_ratios=[4, 1.5])
    fields.draw_snapshots(figure, cells[:, 0], orbit)
    _draw_budget(figure.add_subplot(cells[0, 1]), orbit)
    draw_history(figure.add_subplot(cells[1, 1]), orbit)
    return figure


def _channel_figure(orbit: Orbit) -> Figure:
    figure = new_figure(13, 8.2)
    cells = figure.add_gridspec(3, 2, width_ratios=[3.2, 1.1])
    channels.draw_sections(figure, cells[:, 0], orbit)
    _draw_budget(figure.add_subplot(cells[0, 1]), orbit)
    channels.draw_state_space(figure.add_subplot(cells[1, 1]), orbit)
    draw_history(figure.add_subplot(cells[2, 1]), orbit)
    return figure


def _curve_figure(orbit: Orbit) -> Figure:
    # Fixed margins, since an automatic layout draws everything twice.
    figure, guess = Picture(figsize=(12, 6.8)), _guess_of(orbit)
    margins: dict[str, Any] = {"left": 0.07, "right": 0.97, "bottom": 0.08, "top": 0.87}
    cells = figure.add_gridspec(3, 2, wspace=0.14, hspace=0.5, width_ratios=[1.2, 1], **margins)
    if orbit.domain:
        fields.draw_histories(figure, cells[:2, 0], orbit, guess)
    else:
        _draw_components(figure.add_subplot(cells[:2, 0]), orbit)
    draw_history(figure.add_subplot(cells[2, 0]), orbit)
    draw_projection(figure, cells[:, 1], orbit, guess)
    return figure


def orbit_figure(orbit: Orbit) -> Figure:
    """The curve in time and in state space, and the history of its solve."""
    if orbit.status == Status.NO_END:
        raise InputError(f"{orbit.file or 'the member'} has no curve to draw. {orbit.advice}")
    if not np.isfinite(orbit.u).all():
        raise InputError(f"{orbit.file or 'the orbit'} holds NaN or infinity and cannot be drawn")
    if orbit.u.ndim - 1 - len(orbit.domain) not in ((0, 1) if orbit.domain else (1,)):
        raise InputError(f"{orbit.file}: states of shape {orbit.u.shape[1:]} do not fit its domain")
    figure = {2: _plane_figure, 3: _channel_figure}.get(len(orbit.domain), _curve_figure)(orbit)
    figure.suptitle(_title(orbit))
    return figure


def draw_orbit(orbit: Orbit, folder: Path, stem: str) -> list[Path]:
    """Save the orbit's figure; for a field in 2D or 3D, an animation too."""
    paths, dimensions = [save(orbit_figure(orbit), folder / f"{stem}.png")], len(orbit.domain)
    if dimensions > 1:
        animation = fields.animation if dimensions == 2 else channels.animation
        paths.append(folder / f"{stem}.gif")
        write_atomically(paths[-1], animation(orbit), replace=True)
    return paths
