"""The paper's last figure: GPO against SPSA on the volatility model."""

import matplotlib.pyplot as plt
import setups

import ssm_gpo as ssm

y = setups.simulated(setups.volatility_model, setups.VOLATILITY_TRUTH, seed=0)
model, (exact, _) = setups.volatility_model(y), setups.volatility_maximum(y)
traces = {
    method: setups.fit(model, method, setups.VOLATILITY_START, seed=1, max_evals=300)
    for method in ("gpo-paper", "spsa")
}

figure, axes = plt.subplot_mosaic(
    [["map", "phi"], ["map", "sigma"]], figsize=(11, 4.6), layout="constrained"
)
ssm.plot_surrogate(traces["gpo-paper"], ax=axes["map"])
for name, value in zip(("phi", "sigma"), exact, strict=True):
    for (method, trace), style in zip(traces.items(), ("-", "--"), strict=True):
        axes[name].plot(trace["evaluations"][f"{name}_estimate"], style, label=method)
        print(f"{name} by {method}: {trace['mle'][name].item():.3f} (exact {value:.3f})")
    axes[name].axhline(value, color="k", linestyle=":", label="exact maximum")
    axes[name].set(xlabel="evaluation", ylabel=name)
axes["phi"].legend(fontsize="small")
setups.save(figure, "paper_volatility.png")
