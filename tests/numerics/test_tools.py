"""The numerical tools, each against SciPy or NumPy."""

from collections import namedtuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skmix._numerics import _random, _scalar
from skmix._numerics._linear_algebra import TILE, add_product, fill_gram, fill_product, solve_normal
from skmix._numerics._normal import NORMAL_SHAPE
from skmix._numerics._robust import weighted_median


@numba.njit
def exp_and_log(x):
    return _scalar.vector_exp(x), _scalar.vector_log(np.exp(x))


@numba.njit
def gammas_and_binomials(generator, shape, trials, chance):
    draws = np.empty((2, 20_000))
    for index in range(20_000):
        draws[0, index] = _random.draw_gamma(generator, shape)
        draws[1, index] = _random.draw_binomial(generator, trials, chance)
    return draws


def test_polynomial_exp_and_log():
    x = np.append(np.linspace(-599, 599, 2001), np.linspace(-2, 2, 2001))
    exponentials, logs = np.array([exp_and_log(value) for value in x]).T
    np.testing.assert_allclose(exponentials, np.exp(x), rtol=1e-13)
    np.testing.assert_allclose(logs, x, rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize(
    ("shape", "trials", "chance"), [(0.2, 5, 0.3), (1, 40, 0.9), (50, 10**7, 1e-3)]
)
def test_gamma_and_binomial_draws(shape, trials, chance):
    generator = np.random.default_rng(0)
    gammas, counts = gammas_and_binomials(generator, float(shape), float(trials), chance)
    assert stats.kstest(gammas, stats.gamma(shape).cdf).pvalue > 0.001
    exact = stats.binom(trials, chance)
    smoothed = exact.cdf(counts) - generator.random(len(counts)) * exact.pmf(counts)
    assert stats.kstest(smoothed, "uniform").pvalue > 0.001


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 4)), min_size=1, max_size=12))
def test_weighted_median_is_the_median_of_repeats(pairs):
    values, weights = np.array(pairs).T
    assert weighted_median(values * 1.0, weights) == np.median(np.repeat(values, weights))


@pytest.mark.parametrize("shape", [(1000,), (1001,), (1000, 3), (1001, 3)])
def test_the_median_of_many_rows(shape):
    values = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(weighted_median(values), np.median(values, axis=0), rtol=1e-15)


def test_the_normal_tail_far_out():
    z = np.append(np.linspace(-60, 60, 241), [-1e4, 1e4, -np.inf, np.inf])
    log_tail = numba.njit(lambda shape, z, side: shape.log_tail(z, side))
    for side, expected in ((-1, stats.norm.logcdf(z)), (1, stats.norm.logsf(z))):
        ours = [log_tail(NORMAL_SHAPE, each, side) for each in z]
        # The log of a probability near 1 is as good as that probability.
        np.testing.assert_allclose(ours, expected, rtol=1e-12, atol=1e-15)


def test_a_compiled_method_does_not_hide_a_field_of_its_name():
    record = namedtuple("record", ["given", "log_density"])
    assert numba.njit(lambda each: each.given + each.log_density)(record(1.0, 2)) == 3


@numba.njit
def solve_from_rows(matrix, system, generator):
    tile, mean, noise = np.empty((TILE, TILE)), np.empty(len(matrix)), np.empty(len(matrix))
    fill_gram(matrix, matrix.shape[1], tile, system)
    return solve_normal(system, tile, generator, mean, noise), mean, noise


@pytest.mark.parametrize("size", [1, 3, 4, 5, 8, 23])
def test_normal_equations(size):
    generator = np.random.default_rng(size)
    matrix, right = generator.normal(size=(size, 50)), generator.normal(size=size)
    precision, system = matrix @ matrix.T, np.vstack([np.full((size, size), np.nan), right])
    is_solved, mean, noise = solve_from_rows(matrix, system, np.random.default_rng(0))
    assert is_solved
    np.testing.assert_allclose(precision @ mean, right)
    expected = np.random.default_rng(0).standard_normal(size)
    np.testing.assert_allclose(np.linalg.cholesky(precision).T @ noise, expected)
    assert not solve_from_rows(0 * matrix, system, generator)[0]


@numba.njit
def both_products(matrix, left, right, of_left, of_right):
    add_product(left, matrix, of_left)
    fill_product(matrix, right, of_right)


@pytest.mark.parametrize("n_rows", [0, 1, 11])
def test_products_with_a_matrix_read_and_write_only_its_share_of_a_longer_vector(n_rows):
    generator = np.random.default_rng(0)
    matrix, left, right = (generator.normal(size=size) for size in ((n_rows, 37), 20, 37))
    of_left, of_right = np.ones(37), np.ones(20)
    both_products(matrix, left, right, of_left, of_right)
    np.testing.assert_allclose(of_left, 1 + left[:n_rows] @ matrix)
    np.testing.assert_allclose(of_right, np.append(matrix @ right, np.ones(20 - n_rows)))
