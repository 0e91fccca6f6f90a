"""The nine Kuramoto-Sivashinsky orbits of Ashtari and Schneider, as requests."""

from dataclasses import dataclass

J_ARC = 1e-12  # the paper's criterion of convergence
POINTS = 64  # the paper's grid in space


@dataclass(frozen=True)
class Row:
    origin: str
    destination: str
    shift: float
    M: int
    S: float
    bump: str | None = None


# M and S are the paper's. It leaves the shifts implicit, and its bump for row 9, sin(x), is not
# periodic on L = 22; see docs/method.md.
ROWS = {
    1: Row("E0", "E1", 0, 80, 40),
    2: Row("E0", "E2", 0, 130, 35),
    3: Row("E0", "E3", 0, 120, 40),
    4: Row("E1", "E2", 0.25, 550, 55),
    5: Row("E1", "E3", 0, 500, 60),
    6: Row("E2", "E2", 0.25, 400, 35, "-1*v1"),
    7: Row("E2", "E3", 0, 450, 50),
    8: Row("E3", "E2", 0.25, 600, 50),
    9: Row("E3", "E2", 0.25, 500, 40, "2*sin1"),
}
