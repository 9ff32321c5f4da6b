"""Compile the library's kernels into Numba's cache, by calling each on a small chain.

Processes that start together would otherwise each compile them for themselves.
"""

import warnings

import toda_lib as toda

state = toda.Thermal(P=1, beta=1)
short = toda.GGE(1, state.potential).sample(N=9, seed=0)
with warnings.catch_warnings(action="ignore"):  # these runs are too small to mean anything
    toda.measure(state, N=512, R=2, seed=0, controls=True, progress=False, workers=1)
    toda.evolve(short, [1])
    toda.track(short, [1])
    toda.track(short, [1], method="rk4")
    toda.lyapunov(short, [0.0])
