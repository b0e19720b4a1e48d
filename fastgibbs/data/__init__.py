"""Bands, their noise and beams, and the files that they come from."""

from fastgibbs.data.band import Band
from fastgibbs.data.bandpass import Bandpass
from fastgibbs.data.beams import pixel_window
from fastgibbs.data.channel import Channel
from fastgibbs.data.dataset import Dataset, Observed
from fastgibbs.data.degrade import degrade_map, degrade_mask
from fastgibbs.data.files.curves import read_bandpass, read_beam, read_spectrum
from fastgibbs.data.files.maps import read_map, read_mask
from fastgibbs.data.presets import preset

__all__ = [
    "Band",
    "Bandpass",
    "Channel",
    "Dataset",
    "Observed",
    "degrade_map",
    "degrade_mask",
    "pixel_window",
    "preset",
    "read_bandpass",
    "read_beam",
    "read_map",
    "read_mask",
    "read_spectrum",
]
