"""`fastgibbs init`: a commented parameter file, and the maps that make it run."""

import json
from importlib.resources import files
from pathlib import Path

import healpy
import numpy as np

from fastgibbs.cli.wmap_like import simulate_wmap_like
from fastgibbs.errors import InputError


def init(path: Path) -> None:
    path = path / "fastgibbs.toml" if path.is_dir() or not path.suffix else path
    folder = path.with_name(f"{path.stem}_maps")
    for taken in (path, folder):
        if taken.exists() or taken.is_symlink():
            raise InputError(f"{taken} exists, and is not overwritten. Give another name: fastgibbs init NAME.toml")

    sky = simulate_wmap_like(nside=16, fwhm_deg=9.0, lmax=32, seed=0)
    maps = {band.name: (band.map, "uK_CMB") for band in sky.data.bands}
    maps |= {"dust": (sky.dust, "uK_RJ"), "mask": (np.asarray(sky.data.mask, dtype=float), "")}
    folder.mkdir(parents=True)
    for name, (values, unit) in maps.items():
        healpy.write_map(str(folder / f"{name}.fits"), values, coord="G", column_units=unit, dtype=np.float32)

    text = files("fastgibbs.cli").joinpath("starter.toml").read_text(encoding="utf-8")
    for mark, name in {"@maps@": folder.name, "@store@": f"{path.stem}.zarr"}.items():
        text = text.replace(mark, json.dumps(name, ensure_ascii=False)[1:-1])  # JSON's escapes are also TOML's
    path.write_text(text, encoding="utf-8")
    print(f"Wrote {path}, and simulated maps in {folder}. Next: fastgibbs run {path}")
