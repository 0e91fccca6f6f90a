"""Both connections between two cycles of the Kuramoto-Sivashinsky equation, among odd fields.

Wilczak and Zgliczyński (arXiv:2405.17087) prove that they exist.
"""

import math

import torchorb

PERIODS = 3.122148, 6.255951

if __name__ == "__main__":
    ks = torchorb.load_system("ks", {"L": 2 * math.pi, "nu": 0.1212})
    found = torchorb.cycles(ks, max_period=7, symmetries=["-u(-x)"], progress=True)
    short, long = (min(found, key=lambda cycle: abs(cycle.period - each)) for each in PERIODS)
    members = [torchorb.Member(short, long), torchorb.Member(long, short)]
    for orbit in torchorb.connect(ks, members, out="runs/ks_cycles", progress=True):
        print(f"{orbit.status}, error {orbit.error:.1e}; see", *torchorb.plot(orbit))
