"""The picture of one run that TensorBoard shows."""

from matplotlib.figure import Figure

from torchinv.core.estimate import Estimate
from torchinv.model.trajectories import Trajectories

MAX_COMPONENTS = 6
MAX_STEPS = 500


def run_figure(estimate: Estimate, data: Trajectories, names: list[str], run: int = 0) -> Figure:
    """x, xhat and the estimate with its band: as they are on the left, and less x on the right."""
    steps = min(int(data.active[run].sum()), MAX_STEPS)
    x, mean, std = (values[run, :steps].numpy(force=True) for values in (data.x, estimate.mean, estimate.std))
    xhat = None if data.xhat is None else data.xhat[run, :steps].numpy(force=True)
    k, names = range(1, steps + 1), names[:MAX_COMPONENTS]
    figure = Figure(figsize=(11, 1.4 + 1.8 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, sharex=True, squeeze=False)
    for i, name in enumerate(names):
        for axes, origin in zip(grid[i], (0.0, x[:, i]), strict=True):
            centre, margin = mean[:, i] - origin, 2 * std[:, i]
            axes.plot(k, x[:, i] - origin, color="0.55", linewidth=1, label="true state x")
            if xhat is not None:
                axes.plot(k, xhat[:, i] - origin, color="tab:orange", label="attacker's estimate xhat")
            axes.plot(k, centre, color="tab:blue", linestyle="--", label="inverse filter")
            axes.fill_between(
                k, centre - margin, centre + margin, color="tab:blue", alpha=0.2, linewidth=0, label="±2 std"
            )
        grid[i, 0].set_ylabel(name)
    for column, title in enumerate(("Value", "Offset from the true state")):
        grid[0, column].set_title(title, fontsize="medium")
        grid[-1, column].set_xlabel("step")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure
