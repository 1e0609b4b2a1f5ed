"""The peer: NumPyro's NUTS on the same model and priors, with the flags summed out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import hmc, init_to_value, util
from scipy import stats

numpyro.enable_x64()

N_CHAINS, N_WARMUP, N_DRAWS = 4, 300, 1000
PRIORS = {
    "coef": stats.norm(0, 10),
    "intercept": stats.norm(0, 10),
    "scatter": stats.halfnorm(0, 2),
    "outlier_fraction": stats.uniform(0, 0.5),
    "outlier_mean": stats.norm(0, 10),
    "outlier_std": stats.lognorm(1, scale=10),
}


def model(X, y):
    coef = numpyro.sample("coef", distributions.Normal(0, 10).expand([X.shape[1]]))
    residuals = y - X @ coef - numpyro.sample("intercept", distributions.Normal(0, 10))
    scatter = numpyro.sample("scatter", distributions.HalfNormal(2))
    fraction = numpyro.sample("fraction", distributions.Uniform(0, 0.5))
    mean = numpyro.sample("mean", distributions.Normal(0, 10))
    std = jnp.hypot(scatter, numpyro.sample("std", distributions.LogNormal(np.log(10), 1)))
    inlier = jnp.log1p(-fraction) + distributions.Normal(0, scatter).log_prob(residuals)
    outlier = jnp.log(fraction) + distributions.Normal(mean, std).log_prob(residuals)
    numpyro.factor("rows", jnp.logaddexp(inlier, outlier).sum())


def compiled_run(X, y):
    """Return a function from a seed to the slopes, of shape (chain, draw, column).

    A whole chain is one compiled call, since ``MCMC.run`` would trace it again each time.
    """
    start = {
        "coef": np.linalg.lstsq(X, y, rcond=None)[0],
        "intercept": np.median(y),
        "scatter": 1.0,
    }
    start |= {"fraction": 0.2, "mean": 0.0, "std": 10.0}
    ready = util.initialize_model(
        jax.random.key(0), model, init_strategy=init_to_value(values=start), model_args=(X, y)
    )
    initialise, step = hmc.hmc(ready.potential_fn, algo="NUTS")

    @jax.jit
    def chain(key):
        def advance(state, _):
            state = step(state)
            return state, state.z["coef"]

        first = initialise(ready.param_info.z, N_WARMUP, rng_key=key)
        return jax.lax.scan(advance, first, length=N_WARMUP + N_DRAWS)[1][N_WARMUP:]

    return lambda seed: np.array(
        [chain(key) for key in jax.random.split(jax.random.key(seed), N_CHAINS)]
    )
