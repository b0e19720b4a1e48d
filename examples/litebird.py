"""The tensor-to-scalar ratio r from a LiteBIRD-like simulation.

Fifteen bands see Q and U of the CMB and of PySM's synchrotron and dust, whose indices vary over the sky. The fit
samples both indices on 70% of the sky, in one of these ways:

    jeffreys  an index in each pixel with broad priors, and the Jeffreys prior on the amplitudes
    flat      the same, with the flat prior on the amplitudes of Eriksen et al. (2008)
    narrow    as jeffreys, with priors as narrow as the true indices' scatter over the sky
    regions   as jeffreys, with one index for every 16 pixels
    shuffled  narrow priors without the Jeffreys factor, on a sky whose indices are shuffled among the pixels: the
              one case in which the prior, independent from pixel to pixel, is true
    known     the true indices, which shows what this sky and this noise give by chance
"""

from pathlib import Path

import numpy as np
from options import parse, sample

import fastgibbs as fg

DUST_KELVIN = 20.0
FULL = {"nside": 64, "fwhm_deg": 70.5 / 60, "lmax": 128}
QUICK = {"nside": 8, "fwhm_deg": 10.0, "lmax": 16}


def build_model(cmb: fg.CMB, synchrotron_beta, dust_beta, amplitude_prior: str = "flat") -> fg.Model:
    synchrotron = fg.PowerLaw(nu0_ghz=30.0, beta=synchrotron_beta)
    dust = fg.ModifiedBlackbody(nu0_ghz=353.0, beta=dust_beta, temperature_k=DUST_KELVIN)
    components = [cmb, fg.Foreground("synch", sed=synchrotron), fg.Foreground("dust", sed=dust)]
    return fg.Model(components, amplitude_prior=amplitude_prior)


def read_pysm(folder: Path, resolution: dict) -> tuple[dict, dict, np.ndarray]:
    """The foregrounds' Q and U, their indices, and the 70% of the sky where they are faintest."""
    synchrotron, synchrotron_100, dust, dust_100 = (
        fg.read_map(folder / f"templates/check{name}p0_64.fits", field="IQU")
        for name in ("2synch_30", "2synch_100", "1therm_353", "1therm_100")
    )
    amplitudes = {"synch_amplitude": synchrotron[1:], "dust_amplitude": dust[1:]}
    blackbody = fg.ModifiedBlackbody(nu0_ghz=353.0, beta=0.0, temperature_k=DUST_KELVIN).evaluate(100.0)
    indices = {
        "synch_beta": np.log(synchrotron_100[0] / synchrotron[0]) / np.log(100 / 30),
        "dust_beta": np.log(dust_100[0] / dust[0] / blackbody) / np.log(100 / 353),
    }
    brightness = np.log(np.hypot(*synchrotron_100[1:]) + np.hypot(*dust_100[1:]))
    brightness = fg.degrade_map(brightness, **resolution | {"fwhm_deg": 20.0})
    amplitudes, indices = (
        {k: fg.degrade_map(m, **resolution) for k, m in maps.items()} for maps in (amplitudes, indices)
    )
    return amplitudes, indices, brightness < np.quantile(brightness, 0.7)


def fitted_model(fit: str, indices: dict, nside: int, lmax: int) -> fg.Model:
    cmb = fg.CMB(lmax=lmax, bins=[2, 5, 11, *range(20, lmax - 10, 15), lmax + 1])
    if fit == "known":
        return build_model(cmb, indices["synch_beta"], indices["dust_beta"])
    regions = nside // 4 if fit == "regions" else "pixel"
    widths = (0.05, 0.04) if fit in ("narrow", "shuffled") else (0.2, 0.1)
    synchrotron = fg.Gaussian(-3.0, widths[0], bounds=(-4.0, -2.0), regions=regions, jeffreys=fit != "shuffled")
    dust = fg.Gaussian(1.55, widths[1], bounds=(1.0, 2.1), regions=regions, jeffreys=fit != "shuffled")
    return build_model(cmb, synchrotron, dust, "flat" if fit == "flat" else "jeffreys")


def main() -> None:
    options = parse(__doc__, r=["0.01", "0"], fit=["jeffreys", "flat", "narrow", "regions", "shuffled", "known"])
    resolution, warmup, draws = (QUICK, 20, 100) if options.quick else (FULL, 60, 60)
    nside, fwhm_deg, lmax = resolution.values()
    channels = fg.preset("litebird", nside=nside, fwhm_deg=fwhm_deg, stokes="QU")
    amplitudes, smooth, mask = read_pysm(options.data, resolution)
    rng = np.random.default_rng(options.seed)
    shuffled = {name: rng.permutation(values) for name, values in smooth.items()}
    for r in options.r:
        posteriors = {}
        for fit in options.fit:
            indices = shuffled if fit == "shuffled" else smooth
            sky = build_model(fg.CMB(lmax=lmax, cl=fg.lcdm_spectrum(lmax, r=float(r))), *indices.values())
            made = fg.simulate(sky, channels, seed=options.seed, truth=amplitudes, mask=mask)
            model = fitted_model(fit, indices, nside, lmax)
            run = sample(made.data, model, f"r{r}_{fit}", options, warmup=warmup, draws=draws)
            found = posteriors[fit] = run.tensor_to_scalar()
            line = f"r = {r}, {fit}: {found}; peak {found.peak:.5f}, sigma {found.std:.5f}"
            if fit != "known":
                errors = (f"{name} {np.nanmean(run.mean(name) - true):+.4f}" for name, true in indices.items())
                line += f"; mean index errors: {', '.join(errors)}"
            print(line, flush=True)
            fg.plots.spectrum(run, spectrum="bb", theory=sky.components[0].cl).savefig(run.path.with_suffix(".png"))
        fg.plots.tensor_to_scalar(posteriors, truth=float(r)).savefig(options.output / f"litebird_r{r}.png")
    print(f"The stores and the plots are in {options.output}.")


if __name__ == "__main__":
    main()
