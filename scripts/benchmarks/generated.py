"""Systems whose answer is known by construction, to try to fool the verdict.

Each is a model with an exact orbit, seen through a random smooth change of variables, units and
time. A broken one has a small term added, so that no such orbit exists.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from scipy.special import expit, wrightomega
from torch import Tensor

import torchorb

SPEED = 0.5 / np.sqrt(2)
_RIPPLE = 0.3


@dataclass(frozen=True)
class Model:
    """u' = f(x, y, p, flaw). Without the flaw and at p = `parameter`, `orbit(t)` solves it."""

    f: Callable[..., tuple[Tensor, Tensor]]
    orbit: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    parameter: float = 0.0
    is_free: bool = False
    """Whether p is solved for when the model is whole."""
    least_flaw: float = 3e-9
    """Thirty times the floor; on a line of equilibria, an end may be off by the tolerance."""
    unstable: tuple[int, int] | None = None
    """The unstable dimensions of the ends, where both are hyperbolic."""


def _sech(t: np.ndarray) -> np.ndarray:
    return 1 / np.cosh(t.clip(-700, 700))


def _front(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return expit(t / np.sqrt(2)), expit(t / np.sqrt(2)) * expit(-t / np.sqrt(2)) / np.sqrt(2)


def _fisher(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    share = expit(-t / np.sqrt(6))
    return share**2, -2 * share**2 * (1 - share) / np.sqrt(6)


def _creeping(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 1 / (1 + wrightomega(-t.clip(-1e300, 1e300)).real), np.zeros_like(t)


def _nagumo(x: Tensor, y: Tensor, p: Tensor, flaw: float) -> tuple[Tensor, Tensor]:
    return y, (p + flaw) * y - x * (1 - x) * (x - 0.25)


def _wall(x: Tensor, flaw: float) -> Tensor:
    """One; or with a flaw, a factor whose two close roots at x = 1/2 block the way."""
    return 4 * ((x - 0.5) ** 2 - abs(flaw)) if flaw else torch.ones_like(x)


MODELS = {
    "front, speed free": Model(_nagumo, _front, SPEED, is_free=True, unstable=(1, 1)),
    "front, speed given": Model(_nagumo, _front, SPEED, unstable=(1, 1)),
    "conservative loop": Model(
        lambda x, y, p, flaw: (y, x - 2 * x**3 - flaw * y),
        lambda t: (_sech(t), -_sech(t) * np.tanh(t)),
        unstable=(1, 1),
    ),
    "saddle to node": Model(
        lambda x, y, p, flaw: (y, -5 / 6**0.5 * y - x * (1 - x) * _wall(x, flaw)),
        _fisher,
        unstable=(1, 0),
    ),
    "line of equilibria": Model(
        lambda x, y, p, flaw: (y, -2 * x * y - flaw * y),
        lambda t: (np.tanh(t), _sech(t) ** 2),
        least_flaw=1e-4,
    ),
    "algebraic tail": Model(
        lambda x, y, p, flaw: (x * x * (1 - x) * _wall(x, flaw), -y), _creeping
    ),
}
ON_FIELDS = ("front, speed free", "front, speed given", "saddle to node")


class Disguise:
    """State = units * (rotation @ shear(model's state) + offset), and a clock that varies with it.

    Beyond the model's two components come passive ones, which spiral or are stiff.
    """

    def __init__(self, random: np.random.Generator, passive: int) -> None:
        size = self.size = 2 + passive
        self.shear = torch.tensor(np.tril(random.uniform(-0.4, 0.4, (size, size)), -1))
        self.rotation = torch.tensor(np.linalg.qr(random.standard_normal((size, size)))[0])
        self.offset = torch.tensor(random.uniform(-2, 2, size) * random.integers(2))
        self.units = torch.tensor(10 ** random.uniform(-2, 2, size))
        self.pace, self.ripple = (
            10 ** random.uniform(-2, 2),
            torch.tensor(random.uniform(-1, 1, size)),
        )
        spin = np.triu(random.uniform(-3, 3, (passive, passive)), 1)
        self.passive = torch.tensor(spin - spin.T - np.diag(10 ** random.uniform(-0.5, 3, passive)))

    def clock(self, u: Tensor) -> Tensor:
        return self.pace * (1 + _RIPPLE * (u @ self.ripple).sin())

    def outward(self, u: Tensor) -> Tensor:
        return self.units * ((u + u.sin() @ self.shear.T) @ self.rotation.T + self.offset)

    def inward(self, state: Tensor) -> Tensor:
        u = sheared = (state / self.units - self.offset) @ self.rotation
        for _ in range(self.size - 1):  # each pass makes one more component exact
            u = sheared - u.sin() @ self.shear.T
        return u

    def f(self, model: Model, flaw: float) -> Callable[..., Tensor]:
        def disguised(state: Tensor, p: Tensor) -> Tensor:
            u = self.inward(state)
            own = torch.stack(model.f(u[..., 0], u[..., 1], p, flaw), dim=-1)
            velocity = torch.cat([own, u[..., 2:] @ self.passive.T], dim=-1)
            return self.rate(u, velocity)

        return disguised

    def rate(self, u: Tensor, velocity: Tensor) -> Tensor:
        """That of the disguised state, from the model's state and velocity."""
        velocity = velocity + (u.cos() * velocity) @ self.shear.T
        return self.units * (velocity @ self.rotation.T) * self.clock(u)[..., None]


@dataclass(frozen=True)
class Case:
    name: str
    flaw: float
    system: Any
    member: torchorb.Member | Callable[[], torchorb.Member]
    """A function, where finding the ends is part of the trial."""
    settings: torchorb.Settings
    parameter: float
    exact: Callable[[np.ndarray, Any], np.ndarray]
    """Times and an orbit, for its grid -> the states of the unbroken model's orbit."""
    unstable: tuple[int, int] | None = None

    def true_error(self, orbit: torchorb.Orbit) -> float:
        """The largest distance from the exact orbit after the best shift, over the extent."""
        times = orbit.s[1:-1]
        times = np.sort(np.r_[times, (times[1:] + times[:-1]) / 2])
        states = orbit.at(times).reshape(len(times), -1)
        extent = np.linalg.norm(states - states[0], axis=1).max()

        def gaps(shift: float) -> np.ndarray:
            return self.exact(times + shift, orbit).reshape(states.shape) - states

        middle = self.exact(np.zeros(1), orbit).ravel()
        # In unlike units, a loop's tails can lie nearer its tip than any sample beside it does.
        ranges = np.maximum(np.ptp(states, axis=0), 1e-6 * extent)
        shift = -times[np.linalg.norm((states - middle) / ranges, axis=1).argmin()]
        step = 1e-3 * np.diff(times).min()
        for _ in range(8):
            slope = (gaps(shift + step) - gaps(shift - step)) / (2 * step)
            shift -= (gaps(shift) * slope).sum() / (slope**2).sum()
        reach = abs(gaps(shift)).max() / abs(slope).max()
        best = minimize_scalar(
            lambda a: np.linalg.norm(gaps(shift + a * reach), axis=1).max(), bounds=(-2, 2)
        )
        scale = max(abs(self.parameter), 1.0)
        return max(best.fun / extent, abs(orbit.parameters["p"] - self.parameter) / scale)


def model_time(model: Model, disguise: Disguise) -> Callable[[np.ndarray], np.ndarray]:
    """The model's own time along its orbit, from that of the disguised system."""
    ripple = disguise.ripple[:2].numpy()

    def rate(_: float, phase: np.ndarray) -> np.ndarray:
        return disguise.pace * (1 + _RIPPLE * np.sin(ripple @ model.orbit(phase)))

    options = {"method": "DOP853", "rtol": 3e-14, "atol": 1e-14, "dense_output": True}
    span = 1e13 / disguise.pace
    before, after = (solve_ivp(rate, (0, end), [0.0], **options).sol for end in (-span, span))

    return lambda t: np.where(t < 0, before(t.clip(-span, 0)), after(t.clip(0, span)))[0]


def disguised_orbit(model: Model, disguise: Disguise) -> Callable[[np.ndarray], np.ndarray]:
    own_time = model_time(model, disguise)

    def exact(times: np.ndarray) -> np.ndarray:
        phases = own_time(times)
        passive = np.zeros((len(phases), disguise.size - 2))
        return disguise.outward(
            torch.tensor(np.column_stack([*model.orbit(phases), passive]))
        ).numpy()

    return exact


def _on_a_field(
    model: Model, flaw: float, start: float, random: np.random.Generator
) -> tuple[Any, Any]:
    """The model at every point of a ring, with diffusion, seen as u = g(x) times its state."""
    number, phase, depth = random.integers(1, 7), random.uniform(0, 6), random.uniform(0.1, 0.5)

    def profile(x: Tensor) -> Tensor:
        return (depth * (number * x + phase).cos()).exp()

    def nonlinear(u: tuple[Tensor, Tensor], grid: Any, p: Tensor) -> tuple[Tensor, ...]:
        g, angle = profile(grid.x), number * grid.x + phase
        curvature = number**2 * ((depth * angle.sin()) ** 2 - depth * angle.cos())
        fields = [grid.to_physical(each) for each in u]
        rates = model.f(fields[0] / g, fields[1] / g, p, flaw)
        return tuple(
            grid.to_spectral(g * r - 3 * curvature * v) for r, v in zip(rates, fields, strict=True)
        )

    def exact(times: np.ndarray, orbit: Any) -> np.ndarray:
        points = orbit.N if orbit else 128
        g = profile(2 * np.pi * torch.arange(points).double() / points).numpy()
        return np.stack(model.orbit(times), axis=1)[..., None] * g

    system = torchorb.PDE(
        lambda grid, p: (-3 * grid.k**2,) * 2, nonlinear, 2 * np.pi, {"p": start}, components=2
    )
    return system, exact


def generate(seed: int) -> Case:
    """Two in five are broken, and one in ten is a PDE."""
    random = np.random.default_rng(seed)
    is_field, is_broken = random.random() < 0.1, random.random() < 0.4
    name = str(random.choice(ON_FIELDS if is_field else list(MODELS)))
    if is_broken and name in ("front, speed free", "saddle to node"):  # these would survive a flaw
        name = "front, speed given"
    model = MODELS[name]
    flaw = is_broken * random.choice([-1, 1]) * 10 ** random.uniform(np.log10(model.least_flaw), -2)
    start = model.parameter * (1 + model.is_free * random.uniform(-0.3, 0.3))
    if is_field:
        system, exact = _on_a_field(model, flaw, start, random)
    else:
        disguise = Disguise(random, random.integers(4))
        system = torchorb.ODE(disguise.f(model, flaw), disguise.size, {"p": start})
        orbit = disguised_orbit(model, disguise)

        def exact(times: np.ndarray, _: Any) -> np.ndarray:
            return orbit(times)

    guess = None
    if name == "conservative loop":  # the model has two loops, so a rough guess says which
        times = np.linspace(-9, 9, 60) / disguise.pace
        rough, rest = (
            exact(times * random.uniform(0.8, 1.25), None),
            exact(np.array([np.inf]), None),
        )
        guess = times, rest + random.uniform(0.85, 1.15) * (rough - rest)
    ends = exact(np.array([-np.inf, np.inf]), None)
    if name == "algebraic tail":
        ends[0] = disguise.outward(torch.zeros(disguise.size).double()).numpy()
    tolerances = [1e-4, 1e-6, 1e-6, 1e-8][: 3 if name == "algebraic tail" else 4]
    tol = random.choice(tolerances) if name != "line of equilibria" else 1e-6
    settings = torchorb.Settings(tol=float(tol), free=("p",) * model.is_free, device="cpu")
    member = torchorb.Member(*ends, guess=guess)
    return Case(
        name + ", on a field" * is_field,
        flaw,
        system,
        member,
        settings,
        model.parameter,
        exact,
        model.unstable,
    )
