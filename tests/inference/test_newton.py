"""Newton's method, on the logarithm of a Poisson rate whose best value is 0."""

import numpy as np
import pytest

from skmix.inference._newton import Derivatives, maximise

COUNT, TOL = 1e8, 1e-3


def climb(start, overstatement):
    """Return the distance left, as a loss of log-likelihood, and the number of passes."""
    visited = []

    def objective(positions):
        return COUNT * (positions - np.expm1(positions)).sum(axis=1)

    def derivatives(position):
        visited.append(position)
        information = overstatement * COUNT * np.exp(position)[None]
        return Derivatives(objective(position[None])[0], -COUNT * np.expm1(position), information)

    mode = maximise(objective, derivatives, np.array([start]), np.array([2.0]), 100, TOL, COUNT)
    assert mode.converged
    return -objective(mode.position[None])[0], len(visited)


def test_a_start_200_sd_away_takes_two_passes():
    loss, n_passes = climb(0.02, 1.0)
    assert loss < TOL
    assert n_passes == 2


@pytest.mark.parametrize("start", [0.003, 0.02, 0.3])
def test_a_slow_climb_is_not_cut_short(start):
    """With a curvature that is a tenth off, each step leaves a hundredth of the loss."""
    loss, _ = climb(start, 1.1)
    assert loss < 0.5 / 100
