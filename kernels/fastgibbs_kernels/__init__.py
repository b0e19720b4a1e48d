"""Numba kernels of fastgibbs: arrays in, arrays out."""
