"""Timing two contenders in turns, and the rows of the speed table."""

import numpy as np
from common import timed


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


def convergence(models, name):
    rhat = max(np.max(model.rhat_[name]) for model in models)
    ess = min(np.min(model.ess_[name]) for model in models)
    return f"R-hat ≤ {rhat:.3f}, ESS ≥ {ess:,.0f}"
