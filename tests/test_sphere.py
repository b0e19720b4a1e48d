import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastgibbs import sphere


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.sampled_from([1, 2, 4, 8]), st.integers(2, 24), st.sampled_from([0, 2]), st.floats(0.05, 1), st.integers(0, 99)
)
def test_adjoint_is_the_transpose_of_synthesis(nside, lmax, spin, share, seed):
    rng = np.random.default_rng(seed)
    pixels = np.union1d(np.flatnonzero(rng.random(12 * nside**2) < share), [5])
    transform = sphere.Transform.onto(nside, lmax, pixels, spin=spin)
    alm, maps = rng.normal(size=(1 + spin // 2, (lmax + 1) ** 2)), rng.normal(size=(1 + spin // 2, pixels.size))
    assert np.vdot(transform.synthesize(alm), maps) == pytest.approx(np.vdot(alm, transform.adjoint(maps)), abs=1e-10)


def test_synthesis_on_some_rings_agrees_with_healpy():
    alm = np.random.default_rng(0).normal(size=(3, 21**2))
    alm[1:, sphere.multipoles(20) < 2] = 0
    pixels = np.r_[3:30, 400:450, 760]
    expected = hp.alm2map(sphere.to_complex(alm), 8)[:, pixels]
    np.testing.assert_allclose(sphere.Transform.onto(8, 20, pixels).synthesize(alm[:1]), expected[:1], atol=1e-10)
    np.testing.assert_allclose(
        sphere.Transform.onto(8, 20, pixels, spin=2).synthesize(alm[1:]), expected[1:], atol=1e-10
    )


def test_the_real_basis_keeps_the_power_and_converts_back():
    alm = np.random.default_rng(1).normal(size=13**2)
    power = sphere.sum_over_m(alm**2) / (2 * np.arange(13) + 1)
    np.testing.assert_allclose(power, hp.alm2cl(sphere.to_complex(alm)))
    np.testing.assert_allclose(sphere.to_real(sphere.to_complex(alm)), alm)
