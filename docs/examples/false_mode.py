"""
A false mode
============

With known weights and widths, two means have a second, lower mode (Marin & Robert, *Bayesian
Essentials with R*, chapter 6). EM and a plain random walk that start near it stay there. Restarts
find the true mode, and the default samplers jump to it.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix import BayesianGaussianMixture1D
from skmix.plotting import LikelihoodContourDisplay

# 500 values from 0.3 N(2.5, 1) + 0.7 N(0, 1). The gallery runs this script in its own folder.
folder = Path(__file__).parent if "__file__" in globals() else Path()
X = np.loadtxt(folder / "two_means.csv", skiprows=1)[:, None]

known = {"fixed_weights": [0.3, 0.7], "fixed_stds": [1, 1], "means_init": [0, 3], "n_warmup": 0}
runs = {
    "EM, one start": {"n_init": 1},
    "plain random walk": {"backend": "metropolis", "step_size": 0.1},
    "gibbs": {"backend": "gibbs", "n_init": 1},
    "metropolis": {"backend": "metropolis", "n_init": 1},
}
figure, axes = plt.subplots(2, 2, figsize=(8, 7.5), layout="constrained")
for ax, (title, options) in zip(axes.flat, runs.items(), strict=True):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = BayesianGaussianMixture1D(**known, **options, thin=1, random_state=0).fit(X)
    print(f"{title}: means {model.means_.round(2)}, log-likelihood {model.log_likelihood_:.1f}")
    LikelihoodContourDisplay.from_estimator(model, X, ax=ax)
    ax.plot(*known["means_init"], "s", color="black")
    ax.set_title(f"{title}, from the square")
figure.savefig("false_mode.png")
