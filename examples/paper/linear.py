"""The paper's second and third figures: the surrogate and EI on the linear Gaussian model."""

import matplotlib.pyplot as plt
import numpy as np
import setups

import ssm_gpo as ssm

y = setups.simulated(setups.linear_model, setups.LINEAR_TRUTH, seed=0)
trace = setups.fit(setups.linear_model(y), "gpo-paper", setups.LINEAR_START, seed=1, max_evals=50)
grid = np.linspace(-0.99, 0.99, 60)
exact = [setups.linear_exact(y, theta) for theta in grid]

for name, iterations in (("paper_surrogate.png", (3, 6)), ("paper_linear.png", (5, 10, 15, 50))):
    rows = len(iterations) // 2
    figure, axes = plt.subplots(rows, 2, figsize=(10, 3.4 * rows), layout="constrained")
    for ax, iteration in zip(axes.flat, iterations, strict=True):
        ssm.plot_surrogate(trace, iteration=iteration, ax=ax)
        ax.plot(grid, exact, "--", color="C3", linewidth=1, label="exact")
        ax.legend(fontsize="small", loc="upper left")
        estimate = trace["evaluations"]["theta_estimate"].values[iteration - 1]
        print(f"after {iteration:2} evaluations: {estimate:.3f}")
    setups.save(figure, name)
print(f"estimate {trace['mle']['theta'].item():.3f}, exact {setups.linear_maximum(y)[0][0]:.3f}")
