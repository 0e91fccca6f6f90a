"""An orbit of 2D Kolmogorov flow at Re = 40, from the laminar state to an unstable steady state.

    .venv/bin/python scripts/examples/kolmogorov.py

The destination is the state with energy 0.47396 in Farazmand, J. Fluid Mech. 795 (2016). The run
leaves its results in runs/kolmogorov-40.
"""

import torchorb

ENERGY = 0.47396

if __name__ == "__main__":
    system = torchorb.load_system("kolmogorov")
    laminar, *others = torchorb.equilibria(system, progress=True)
    steady = min(others, key=lambda state: abs(state.energy - ENERGY))
    print(f"{steady.label}: energy {steady.energy:.6f}, error {steady.energy - ENERGY:.0e}")
    member = torchorb.Member(laminar, steady)
    (orbit,) = torchorb.connect(system, member, out="runs/kolmogorov-40", progress=True)
    print(orbit, torchorb.verify(orbit), *torchorb.plot(orbit), sep="\n")
