"""Guesses from trajectories that leave one end along its manifold and come near the other."""

from torchorb.guesses.shooting.from_equilibria import MAX_AIMED_SIZE
from torchorb.guesses.shooting.shooter import SharedShots, Shooting, shootings_for, shots_for

__all__ = ["MAX_AIMED_SIZE", "SharedShots", "Shooting", "shootings_for", "shots_for"]
