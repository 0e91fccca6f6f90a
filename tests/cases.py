"""Equations with known answers, and reference values."""

from pathlib import Path

import numpy as np
import torch

import torchorb
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.rational import RationalMesh
from torchorb.solvers.boundaries.pinned import PinnedEnds
from torchorb.solvers.iterate import Start, Terms
from torchorb.solvers.problem import CurveProblem
from torchorb.solvers.schemes.elements import OnElements
from torchorb.solvers.schemes.rational import OnRational

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "scripts" / "examples"
NAGUMO = EXAMPLES / "nagumo.py"
FORCED_CHANNEL = EXAMPLES / "forced_channel.py"
CPU = torch.device("cpu")

# Arc lengths of the paper's isolated orbits, by row.
ARC_LENGTHS = {
    1: 3.71999,
    2: 5.37396,
    3: 8.40373,
    5: 18.65709,
    7: 17.67461,
    8: 20.0051,
    9: 36.00279,
}


def second_order(acceleration, **parameters):
    """u'' = acceleration(u, u', **parameters) as a first-order system."""

    def f(u, **values):
        return torch.stack([u[..., 1], acceleration(u[..., 0], u[..., 1], **values)], dim=-1)

    return torchorb.ODE(f, 2, parameters)


def duffing():
    return second_order(lambda u, v: u - u**3)


def sech_samples(amplitude):
    t = np.linspace(-12, 12, 200)
    return t, amplitude * np.stack([1 / np.cosh(t), -np.tanh(t) / np.cosh(t)], axis=1)


def pendulum_chain(tol):
    """Two swings of a pendulum, solved as one curve that rests at the top in between."""
    t = np.linspace(-25, 25, 999)
    angle = sum(4 * np.arctan(np.exp(t + delay)) for delay in (-9, 9)) - np.pi
    guess = t, np.stack([angle, np.gradient(angle, t)], axis=1)
    system = second_order(lambda u, v: -torch.sin(u))
    return system, solve(system, [-np.pi, 0], [3 * np.pi, 0], guess=guess, tol=tol)


def in_units(system, state_units, time_unit):
    units = torch.tensor(state_units[: system.dim], dtype=torch.float64)
    return torchorb.ODE(
        lambda u, **p: system.f(u / units, **p) * units / time_unit, system.dim, system.parameters
    )


def solve(system, origin, destination, shift=None, bump=None, guess=None, **settings):
    member = torchorb.Member(origin, destination, shift, bump, guess)
    return torchorb.connect(system, member, torchorb.Settings(**settings))[0]


def random(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def random_problem(name, device=CPU, preconditioner="all", elements=False, free=None, seed=0):
    """A problem on a small grid, and two random curves for it."""
    system = torchorb.load_system(name)
    resolution = tuple(12 for _ in system.space().resolution)
    host, field = system.field(resolution), system.field(resolution, (), device)
    coupled = {"diagonal": 0, "all": host.size}.get(preconditioner, min(4, host.size - 1))
    if elements:
        scheme = OnElements(field, coupled)
        meshes = [
            ElementMesh.single(np.array(edges), 5)
            for edges in ([-4, -1, 0, 0.5, 6], [0, 1, 2, 3, 4])
        ]
    else:
        scheme = OnRational(field, coupled, preconditioner == "stiff", is_precise=True)
        meshes = [RationalMesh.single(19, scale) for scale in (5.0, 30.0)]
    names, ones = (free,) if free else (), torch.ones(2, dtype=torch.float64)
    values = torch.tensor([[system.parameters[each] for each in names]] * 2, dtype=torch.float64)
    modes = host.unpack(0.1 * random(2, 21, host.size, seed=seed))
    curves = Curves(modes, resolution, meshes[0].concatenate(meshes), values)
    return CurveProblem(scheme, PinnedEnds(), names, host.shift_axes), Start(
        curves, Terms(ones, ones, ones)
    )


def ks_defect(orbit):
    """The defect of a Kuramoto-Sivashinsky orbit by finite differences in time, in numpy alone."""
    points, length = 2 * orbit.N, orbit.parameters["L"]
    q = 2 * np.pi / length * np.arange(points // 2 + 1)
    times, h = np.linspace(-150, 150, 1501), 2e-3

    def spectra(offset):
        low = np.fft.rfft(orbit.at(times + offset), norm="forward")
        return np.pad(low, ((0, 0), (0, len(q) - low.shape[1])))

    u = spectra(0)
    velocity = (8 * (spectra(h) - spectra(-h)) - spectra(2 * h) + spectra(-2 * h)) / (12 * h)
    square = np.fft.rfft(np.fft.irfft(u, norm="forward") ** 2, norm="forward")
    error = (q**2 - q**4) * u - 0.5j * q * square - velocity
    return np.linalg.norm(error, axis=1).max() / np.linalg.norm(velocity, axis=1).max()


def clocked_front(**parameters):
    """Nagumo's front (v, w) at speed q² + p, beside an oscillator whose frequency is 2 + v."""

    def f(u, a, p, q):
        x, y, v, w = u.unbind(-1)
        growth, turn = 1 - x * x - y * y, 2 + v
        front = (q * q + p) * w - v * (1 - v) * (v - a)
        return torch.stack([growth * x - turn * y, growth * y + turn * x, w, front], dim=-1)

    system = torchorb.ODE(f, 4, {"a": 0.25, "p": 0.0, "q": 0.6} | parameters)
    angles = np.linspace(0, 2 * np.pi, 30)
    laps = [
        (angles / (2 + v), np.c_[np.cos(angles), np.sin(angles), 0 * angles + v, 0 * angles])
        for v in (0, 1)
    ]
    high, low = torchorb.cycles(system, guess=laps)
    return system, low, high


def ks_steps(u, duration, L=22.0, nu=1.0):
    """Kuramoto-Sivashinsky states (count, points) a while later, by scipy alone."""
    from scipy.integrate import solve_ivp

    points = u.shape[1]
    q = 2 * np.pi / L * np.arange(points // 2 + 1)

    def f(_, values):
        modes = np.fft.rfft(values, axis=0, norm="forward")
        fine = np.fft.irfft(modes[:-1], 2 * points, axis=0, norm="forward")
        square = np.fft.rfft(fine**2, axis=0, norm="forward")[: len(q)]
        change = (q**2 - nu * q**4)[:, None] * modes - 0.5j * q[:, None] * square
        return np.fft.irfft(change, axis=0, norm="forward")

    options = {"method": "Radau", "rtol": 1e-9, "atol": 1e-10, "vectorized": True}
    return np.array([solve_ivp(f, (0, duration), each, **options).y[:, -1] for each in u])
