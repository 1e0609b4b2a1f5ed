"""
How many groups of galaxies?
============================

The posterior over the number of components, under the priors of Richardson & Green (1997). The
total density averages over that number.
"""

import matplotlib.pyplot as plt

from skmix import BayesianGaussianMixture1D
from skmix.datasets import load_galaxies
from skmix.plotting import ComponentCountDisplay, MixtureDisplay

velocities = load_galaxies().data / 1000
print(
    "BIC chooses", BayesianGaussianMixture1D("auto", random_state=0).fit(velocities).n_components_
)

model = BayesianGaussianMixture1D(
    "auto", backend="gibbs", priors="richardson-green", max_components=15, random_state=0
)
print("P(K):", model.fit(velocities).n_components_proba_.round(2))

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4), width_ratios=[1, 2], layout="constrained"
)
ComponentCountDisplay.from_estimator(model, ax=left)
MixtureDisplay.from_estimator(model, velocities, ax=right)
right.set_xlabel("velocity (1000 km/s)")
figure.savefig("galaxy_groups.png")
