"""Sections 4.3 and 4.4 of the paper: how near to singular the amplitudes are, and what fastgibbs says about it."""

import re

import numpy as np
import pytest
from scipy import sparse

import fastgibbs as fg
from tests.verification.chains import run_chain
from tests.verification.oracles import sky
from tests.verification.test_degeneracies import FREQS, data_of, synchrotron


def condition_numbers(mixing, templates):
    """For unit noise: that of all amplitudes, as in the paper, and that of the templates alone, as fastgibbs reports.

    The second has the pixel amplitudes integrated out, and measures each template in units of its own noise.
    """
    pixels = sparse.vstack([sparse.diags_array(row) for row in mixing])
    design = sparse.hstack([templates.reshape(len(templates), -1).T, pixels])
    precision = (design.T @ design).toarray()
    values = np.linalg.eigvalsh(precision)
    count = len(templates)
    covariance = np.linalg.solve(precision, np.eye(len(precision), count))[:count]
    signal_to_noise = np.sqrt(np.diag(precision)[:count])
    alone = 1 / np.linalg.eigvalsh(covariance * np.outer(signal_to_noise, signal_to_noise))
    return values[-1] / values[0], max(alone.max(), 1) / alone.min()


def start(nside, freqs, components):
    run_chain(data_of(np.zeros((freqs.size, 12 * nside**2)), freqs, 1.0), fg.Model(components), draws=1)


def test_free_offsets(check):
    nside, found = check.size(4, 16), {}
    offsets = np.eye(4)[:, :, None] * np.ones(12 * nside**2)
    for scatter in (0.12, 0.012):
        beta = -2.9 + scatter * sky.pattern(nside, 1)
        whole, alone = condition_numbers(sky.power_law(30.0, beta)(FREQS[:, None]), offsets)
        with pytest.warns(fg.FastgibbsWarning, match="condition number") as caught:
            start(nside, FREQS, [fg.Monopole(), synchrotron(beta)])
        reported = float(re.search(r"condition number ([\d.e+]+)", str(caught[0].message))[1])
        assert reported == pytest.approx(alone, rel=0.05)  # it is printed with two digits
        found[scatter] = {"all amplitudes": whole, "offsets alone": alone, "reported": reported}
    check.note({f"index scatter {scatter}": numbers for scatter, numbers in found.items()})
    assert found[0.012]["all amplitudes"] / found[0.12]["all amplitudes"] == pytest.approx(100, rel=0.1)
    with pytest.raises(fg.InputError, match="OrthogonalOffsets"):
        start(nside, FREQS, [fg.Monopole(), synchrotron(-2.9)])


@pytest.mark.filterwarnings("error::fastgibbs.FastgibbsWarning")
def test_free_free_template(check):
    """The paper's large number comes from the template's units: at a fixed index it is well determined."""
    nside, freqs = check.size(4, 16), np.append(FREQS, 143.0)
    template = 20 * sky.galaxy(nside, 9)
    mixing = sky.power_law(30.0, np.full(template.size, -3.0))(freqs[:, None])
    whole, alone = condition_numbers(mixing, template * sky.power_law(30.0, -2.15)(freqs[None, :, None]))
    check.note({"all amplitudes": whole, "template alone": alone})
    assert whole > 1000 * alone
    free_free = fg.Template("freefree", template, sed=fg.PowerLaw(nu0_ghz=30.0, beta=-2.15))
    start(nside, freqs, [free_free, synchrotron(-3.0)])
