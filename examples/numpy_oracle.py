"""`minimize` needs no Pyomo model: a sparse regression on a stream of synthetic observations."""

import numpy as np

import pyscpb

TRUTH = np.array([2.0, -1.0, 0, 0, 0, 0, 0, 0])


def sample(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    inputs = rng.standard_normal(len(TRUTH))
    return inputs, inputs @ TRUTH + 0.3 * rng.standard_normal()


def oracle(x: np.ndarray, observation: tuple[np.ndarray, float]) -> tuple[float, np.ndarray]:
    inputs, response = observation
    error = inputs @ x - response
    return 0.5 * error**2, error * inputs


# The penalty moves each coefficient 0.1 towards zero, so the optimum is 1.9, −0.9, 0, ...
found = pyscpb.minimize(oracle, sample, pyscpb.L1(0.1), np.zeros(len(TRUTH)), max_samples=20_000)
print(found.x.round(2), found.objective)
