"""Timing two contenders in turns, and the rows of the speed table."""

import numpy as np
from common import timed
from sklearn.base import clone

LONG_RUN = {"backend": "hmc", "n_draws": 10_000, "n_warmup": 500, "random_state": 99, "n_jobs": -1}
# Of the relation's posterior means, in sd; of its sds, as a share; and of outlier probabilities.
TOLERANCES = (0.1, 0.1, 0.05)


def race(ours, peer, repeats, warm_up=True):
    """Call both with each seed in turn. Return the median times and both lists of results."""
    if warm_up:
        ours(0)
        peer(0)
    runs = [(*timed(ours, seed), *timed(peer, seed)) for seed in range(repeats)]
    our_times, our_results, peer_times, peer_results = zip(*runs, strict=True)
    return np.median(our_times), np.median(peer_times), our_results, peer_results


def time_row(work, peer, ours, theirs, target, checks):
    ratio = ours / theirs
    verdict = (
        "" if target is None else f"{target:.3g}, {'met' if ratio <= target else '**missed**'}"
    )
    share = f"{float(f'{ratio:.2g}'):g} of its time"
    return [work, peer, f"{ours:.3g} s", f"{theirs:.3g} s", share, verdict, checks]


def rate_row(work, peer, ours, theirs, target, checks):
    verdict = (
        "" if target is None else f"{target}, {'met' if ours / theirs >= target else '**missed**'}"
    )
    ratio = f"{ours / theirs:.3g} times its rate"
    return [work, peer, f"{ours:,.0f}/s", f"{theirs:,.0f}/s", ratio, verdict, checks]


def against_long_run(model, X, y, **options):
    """Return the worst gaps, as in ``TOLERANCES``: of the line, or of a learned relation at X."""

    def moments(fit):
        if hasattr(fit, "terms_"):
            return fit.predict(X, return_std=True)
        draws = np.dstack([fit.posterior_["coef"], fit.posterior_["intercept"]])
        return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))

    long = clone(model).set_params(**LONG_RUN | options).fit(X, y)
    (mean, std), (long_mean, long_std) = moments(model), moments(long)
    gaps = (mean - long_mean) / long_std, std / long_std - 1
    return [np.abs(each).max() for each in (*gaps, model.outlier_proba_ - long.outlier_proba_)]


def agreement(gaps):
    n_agreeing, (mean, std, proba) = np.less(gaps, TOLERANCES).all(axis=1).sum(), np.median(gaps, 0)
    return (
        f"{n_agreeing} of {len(gaps)} agree with a long run (worst gaps, in the median: means "
        f"{mean:.2f} sd, sds {std:.0%}, probabilities {proba:.2f})"
    )


def convergence(models, name):
    rhat = max(np.max(model.rhat_[name]) for model in models)
    ess = min(np.min(model.ess_[name]) for model in models)
    return f"R-hat ≤ {rhat:.3f}, ESS ≥ {ess:,.0f}"
