"""The large problems, which take too long for `make perf`, and the plot of how cost grows.

python -m perf.scaling
"""

import json
from pathlib import Path

from matplotlib.figure import Figure

from perf.measure import in_new_process

NSIDES = (16, 32, 64, 128, 256, 512)
PLOT = Path(__file__).parents[1] / "docs" / "images" / "scaling.png"


def plot(runs: dict[str, dict[str, float]]) -> Figure:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    panels = {"draw": "pairs a draw", "set_up": "pairs of set-up", "peak_mb": "peak memory [MB]"}
    for axes, (key, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.plot(NSIDES, [runs[f"nside_{nside}"][key] for nside in NSIDES], "o-")
        axes.set(xscale="log", xlabel="Nside", ylabel=label, ylim=(0, None))
        axes.set_xticks(NSIDES, map(str, NSIDES))
        axes.minorticks_off()
    return figure


if __name__ == "__main__":
    runs = {}
    for name in (*(f"nside_{nside}" for nside in NSIDES), "small_patch", "own_beams_256", "planck_like"):
        few = name in ("nside_512", "own_beams_256", "planck_like")
        runs[name] = in_new_process(name, warmup=6 if few else 12, draws=4 if few else 10)
        print(name, json.dumps(runs[name]), flush=True)
    plot(runs).savefig(PLOT, dpi=100)
