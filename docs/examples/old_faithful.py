"""
Two kinds of eruption
=====================

Split Old Faithful's eruptions into short and long ones, and find the cut with its uncertainty.
"""

from skmix import BayesianGaussianMixture1D
from skmix.datasets import load_faithful
from skmix.plotting import MixtureDisplay

eruptions = load_faithful().data[:, :1]
model = BayesianGaussianMixture1D(2, backend="gibbs", random_state=0).fit(eruptions)
print(model.summary())

display = MixtureDisplay.from_estimator(model, eruptions)
display.ax_.set_xlabel("eruption (minutes)")
display.figure_.savefig("old_faithful.png")
