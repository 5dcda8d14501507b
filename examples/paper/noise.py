"""The paper's first figure: is the error of the estimated log-likelihood normal?"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import setups
from scipy import stats
from statsmodels.stats.diagnostic import lilliefors

import ssm_gpo as ssm

y = setups.simulated(setups.linear_model, setups.LINEAR_TRUTH, seed=0)
# The paper's filter resamples at every step. With such sharp observations it often collapses.
options = {"filter_type": "bootstrap", "resampling": "multinomial", "ess_threshold": 1.0}
with setups.linear_model(y), warnings.catch_warnings():
    warnings.filterwarnings("ignore", "The filter collapsed")
    estimates = [
        ssm.loglik(
            setups.LINEAR_TRUTH,
            n_particles=setups.PARTICLES,
            backend="numba",
            random_seed=seed,
            **options,
        )
        for seed in range(1000)
    ]
errors = np.array(estimates) - setups.linear_exact(y, 0.5)
print(f"mean {errors.mean():.2f}, sd {errors.std():.2f}, skewness {stats.skew(errors):.2f}")
print(f"Lilliefors p-value {lilliefors(errors)[1]:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.hist(errors, 40, density=True, color="0.75")
grid = np.linspace(errors.min(), errors.max(), 200)
left.plot(grid, stats.gaussian_kde(errors)(grid))
left.set(xlabel="error of the log-likelihood", ylabel="density")
stats.probplot(errors, plot=right)
right.set(title="", xlabel="normal quantile", ylabel="error")
setups.save(figure, "paper_noise.png")
