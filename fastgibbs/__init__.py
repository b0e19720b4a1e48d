"""Exact, fast Gibbs sampling of the CMB, its power spectrum and Galactic foregrounds."""
