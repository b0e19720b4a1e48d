"""Measure the memory that a summary, a report and the exports need as a store grows past 10 GB.

    python -m tests.results.large_store FOLDER

The store has the reference problem's shapes with every map kept. Its draws are one real draw plus noise, which is
quicker to write than a chain and compresses no better.
"""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import fastgibbs as fg
from fastgibbs.store.layout import Layout
from fastgibbs.store.writer import ChainWriter
from tests.results import runs

CHAINS = 4
MEASURE = """
import sys, time, fastgibbs as fg
start, run = time.process_time(), fg.open_run(sys.argv[1])
for step in ("summary()", "export(run.path.with_name('export'))", "report(run.path.with_name('report.html'))"):
    eval("run." + step)
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
    print(f"  {step.split('(')[0]}: peak so far {peak / 1e6:.0f} MB, {time.process_time() - start:.0f} s of CPU so far")
"""


def extend(run, draws):
    """Append made-up draws until every chain has so many."""
    layout, rng = Layout(run.path), np.random.default_rng(draws)
    layout.change_settings(replace(layout.settings, draws=draws))
    groups = {"posterior": run.posterior, "sample_stats": run.sample_stats, "maps": run.maps}
    first = {group: {name: one[0, 0].values for name, one in some.items()} for group, some in groups.items()}
    first["moments"] = {name: run.mean(name) for name in run.map_names}
    factors = np.exp(0.01 * rng.normal(size=2**22))

    def vary(values):
        start = rng.integers(factors.size - values.size)
        return values * factors[start : start + values.size].reshape(values.shape)

    for chain in range(CHAINS):
        writer = ChainWriter(layout, chain)
        while writer.iterations < layout.settings.iterations:
            writer.append({group: {name: vary(one) for name, one in first[group].items()} for group in writer.wanted()})
        writer.commit(writer.checkpoint.state, durable=False)
    layout.publish(layout.settings.iterations, durable=False)


def main(folder):
    model = fg.Model([fg.CMB(lmax=150), fg.Foreground("lowfreq", sed=runs.index())])
    data = fg.simulate(model, runs.channels(64, fwhm_deg=3.0), seed=0).data
    run = runs.sample(data, model, folder / "large.zarr", draws=1, warmup=0, chains=CHAINS, thin_maps=1)
    for draws in (250, 3300):
        extend(run, draws)
        size = sum(file.stat().st_size for file in run.path.rglob("*") if file.is_file())
        print(f"{CHAINS} x {draws} draws, {size / 1e9:.1f} GB on disk", flush=True)
        subprocess.run([sys.executable, "-W", "ignore", "-c", MEASURE, run.path], check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
