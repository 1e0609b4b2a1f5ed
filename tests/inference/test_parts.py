"""The shared parts of inference, each against SciPy, NumPy or ArviZ."""

import numba
import numpy as np
import pytest
from scipy import signal, stats

from skmix._inputs._priors import Measure, read_prior
from skmix.inference._chains import ChainPlan, ChainState, Sampler, run_chains
from skmix.inference._diagnostics import Diagnosis, diagnose
from skmix.inference._laplace import laplace_draws, with_beta_margin
from skmix.inference._newton import Mode
from skmix.inference._parallel import Runner
from skmix.inference._priors import PriorTable
from skmix.inference.moves._jump import draw_points, log_densities, log_jump_density, make_jumps


@pytest.mark.parametrize(
    "frozen",
    [
        stats.norm(1, 2),
        stats.uniform(-1, 3),
        stats.t(3, loc=1, scale=2),
        stats.cauchy(2),
        stats.halfcauchy(scale=2),
        stats.halfnorm(1, 2),
        stats.truncnorm(-1, 2, 3, 4),
        stats.expon(scale=3),
        stats.gamma(a=2.5, scale=2),
        stats.invgamma(3, scale=2),
        stats.loguniform(0.1, 7),
        stats.lognorm(0.7, scale=2),
        stats.beta(2, 5),
        stats.laplace(1, 2),
        stats.logistic(1, 2),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_prior_table_is_scipy_up_to_a_constant(frozen):
    x = np.append(frozen.ppf(np.linspace(0.01, 0.99, 20)), [-50, 50])
    (prior,) = read_prior("coef", frozen, Measure([None]))
    ours = PriorTable([prior.standardised(5, 3)]).log_densities((x[:, None] - 5) / 3)[:, 0]
    np.testing.assert_allclose(ours - ours[0], frozen.logpdf(x) - frozen.logpdf(x[0]), atol=1e-9)


def test_jump_proposal_is_a_mixture_of_student_t():
    generator = np.random.default_rng(0)
    centers, roots = generator.normal(0, 3, (2, 3)), generator.normal(size=(2, 3, 3))
    jumps = make_jumps(np.array([0.3, 0.7]), centers, roots)
    parts = [stats.multivariate_t(c, r @ r.T, df=8) for c, r in zip(centers, roots, strict=True)]
    points = draw_points(jumps, generator, 50_000)
    expected = np.log(0.3 * parts[0].pdf(points[:9]) + 0.7 * parts[1].pdf(points[:9]))
    ours = log_densities(jumps, points[:9])
    assert np.ptp(ours - expected) < 1e-9
    compiled = numba.njit(lambda jumps, point: log_jump_density(jumps, point))
    np.testing.assert_allclose([compiled(jumps, point) for point in points[:9]], ours)
    first = [stats.t(8, c[0], np.linalg.norm(r[0])) for c, r in zip(centers, roots, strict=True)]
    assert (
        stats.kstest(points[:, 0], lambda x: 0.3 * first[0].cdf(x) + 0.7 * first[1].cdf(x)).pvalue
        > 0.001
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("correlation", [-0.5, 0, 0.9, 0.995])
@pytest.mark.parametrize("length", [101, 1000])
def test_rhat_and_ess_match_arviz(correlation, length):
    arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(0).standard_t(3, (4, length))
    draws = np.round(signal.lfilter([1], [1, -correlation], noise), 1)  # With ties.
    ours = diagnose({"x": draws})
    data = arviz.convert_to_dataset({"x": draws})
    assert ours.rhat["x"] == pytest.approx(float(arviz.rhat(data)["x"]), rel=1e-6)
    assert ours.ess["x"] == pytest.approx(float(arviz.ess(data)["x"]), rel=1e-6)


def test_a_stray_chain_fails_the_diagnosis():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    assert diagnose({"x": draws}).failure is None
    draws[0] += 0.5
    assert "x has R-hat" in diagnose({"x": draws}).failure


@pytest.mark.parametrize(("n_draws", "thin"), [(3, 1001), (500, 3), (2, 49)])
def test_no_call_of_a_sampler_is_long_at_any_thin(n_draws, thin):
    calls = []

    def count_sweeps(tuning, state, n_kept, n_sweeps):
        calls.append(n_kept * n_sweeps)
        kept = state.position + n_sweeps * np.arange(1, n_kept + 1)[:, None]
        return ChainState(kept[-1], state.generator), kept, 0.25

    def assess(kept):
        return {}, Diagnosis({}, {}, None)

    sampler, plan = Sampler(count_sweeps, None, None, 0.01), ChainPlan(1, n_draws, 0, thin)
    sample = run_chains(sampler, [ChainState(np.zeros(1), None)], plan, assess, Runner())
    assert max(calls) * sampler.seconds_per_sweep < 1
    np.testing.assert_array_equal(sample.positions.ravel(), thin * np.arange(1, n_draws + 1))
    assert sample.acceptance_rate == pytest.approx(0.25)


def test_a_beta_margin_keeps_the_other_coordinates_regression_on_it():
    covariance = np.array([[2.0, 0.6], [0.6, 1.0]])
    mode = Mode(np.array([1.0, -3.0]), 0.0, np.linalg.inv(covariance), 1, True)
    normal = laplace_draws(mode.position, mode.information, (1000,), np.random.default_rng(0))
    skewed = with_beta_margin(normal, mode, 1)
    assert stats.skew(skewed[:, 1]) < -0.5
    np.testing.assert_allclose(skewed @ [1, -0.6], normal @ [1, -0.6], atol=1e-12)
