"""
Label switching
===============

Two overlapping components trade places as a chain runs, so their raw means say nothing.
``order_by`` sorts each draw, and leaves the density as it is.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from skmix import BayesianGaussianMixture1D
from skmix.plotting import TraceDisplay

X = np.random.default_rng(0).normal(np.repeat([0, 2.5], 50), 1)[:, None]

figure, axes = plt.subplots(2, 2, figsize=(9, 4.5), sharex=True, sharey=True, layout="constrained")
for column, order_by in zip(axes.T, [None, "mean"], strict=True):
    model = BayesianGaussianMixture1D(backend="gibbs", order_by=order_by, thin=3, random_state=0)
    # The fit rightly warns that such groups make one peak, and that unsorted chains disagree.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model.fit(X)
    print(f"order_by={order_by!r}: means {model.means_.round(2)}, score {model.score(X):.4f}")
    TraceDisplay.from_estimator(model, parameters=["means"], ax=column)
    column[0].set(title=f"order_by={order_by!r}", ylim=(-2, 4.5))
figure.savefig("label_switching.png")
