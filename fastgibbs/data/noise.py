"""A band's noise: white, correlated between Q and U in each pixel, or dense."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgibbs.arrays import Booleans, Floats
from fastgibbs.data.limits import require_memory
from fastgibbs.data.values import as_floats, finite_pixels, frozen
from fastgibbs.errors import InputError

# The power of the map's unit that each way of giving the noise is in.
POWERS = {"rms": 1, "variance": 2, "inverse_variance": -2, "sigma0": 1, "qu_covariance": 2, "noise_covariance": 2}
WHITE_FORMS = ("rms", "variance", "inverse_variance", "hits")


def parts_of(stokes: str) -> tuple[str, ...]:
    """The parts, "I" and "QU", that a band has."""
    return tuple(part for part in ("I", "QU") if part in stokes)


def rows_of(stokes: str, part: str) -> slice:
    """Where a part lies among the rows `stokes`."""
    return slice(stokes.index(part), stokes.index(part) + len(part))


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise in uK_CMB, NaN in pixels with no data. `rms` covers the Stokes rows that neither covariance does."""

    stokes: str
    npix: int
    rms: float | Floats | None
    qu_covariance: Floats | None
    noise_covariance: Floats | None

    @classmethod
    def of(cls, stokes: str, npix: int, given: Mapping[str, Any], scale: Callable[[str], float]) -> "Noise":
        """From the arguments that a user gave; `scale(argument)` is uK_CMB per that argument's unit."""
        if ("hits" in given) != ("sigma0" in given):
            raise InputError("hits= and sigma0= go together: the noise is sigma0 / sqrt(hits). Give both.")
        if "qu_covariance" in given and "noise_covariance" in given:
            raise InputError("both qu_covariance= and noise_covariance= are given. Give one.")
        blocks = dense = None
        white = stokes
        if "qu_covariance" in given:
            blocks = frozen(_blocks(given["qu_covariance"], stokes, npix) * scale("qu_covariance") ** 2)
            white = stokes.removesuffix("QU")
        if "noise_covariance" in given:
            dense = _dense(given["noise_covariance"], stokes, npix)
            dense *= scale("noise_covariance") ** 2
            white = stokes[: -(len(frozen(dense)) // npix)]
        forms = [form for form in WHITE_FORMS if form in given]
        if len(forms) > bool(white):
            raise InputError(f"the noise is given more than once ({', '.join(given)}). Give one form.")
        if white and not forms:
            raise InputError(
                f"the noise of {white} is not given. Pass rms=, variance=, inverse_variance=, or hits= with sigma0=."
            )
        return cls(stokes, npix, _rms(forms[0], given, white, npix, scale) if white else None, blocks, dense)

    def is_dense(self, part: str) -> bool:
        """Whether the part's noise is correlated between pixels."""
        return self.noise_covariance is not None and (part == "QU" or self.rms is None)

    def variance(self, part: str) -> Floats:
        """The variance (stokes, pixel) of a part."""
        if self.is_dense(part):
            return self._dense_block(part).diagonal().reshape(len(part), -1)
        if part == "QU" and self.qu_covariance is not None:
            return np.broadcast_to(self.qu_covariance[::2], (2, self.npix))
        rms = np.asarray(self.rms)
        if rms.ndim == 2:
            rms = rms[rows_of(self.stokes, part)]
        return np.broadcast_to(rms**2, (len(part), self.npix))

    def blocks(self, part: str) -> Floats:
        """Each pixel's covariance (stokes, stokes, pixel), for noise that is not dense."""
        blocks = np.eye(len(part))[:, :, None] * self.variance(part)
        if part == "QU" and self.qu_covariance is not None:
            blocks[0, 1] = blocks[1, 0] = self.qu_covariance[1]
        return blocks

    def known(self, part: str) -> Booleans:
        """The pixels whose noise is finite."""
        return finite_pixels(self.variance(part))

    def check_positive(self, part: str, used: Booleans) -> None:
        """Refuse noise that is zero or negative in a pixel that is used."""
        variance = self.variance(part)
        bad = (variance <= 0).any(axis=0)
        problem = "is zero or negative"
        if part == "QU" and self.qu_covariance is not None:
            bad |= self.qu_covariance[1] ** 2 >= variance[0] * variance[1]
            problem = "covariance (QQ, QU, UU) is not positive definite"
        if (bad := bad & used).any():
            raise InputError(
                f"the noise {problem} in {bad.sum()} of the {used.sum()} used pixels (first: {bad.argmax()}). "
                "Set it to NaN where there is no data, or give the band a mask= that leaves them out."
            )

    def weight(self, part: str, used: Booleans) -> Floats:
        """Each pixel's inverse covariance (stokes, stokes, pixel), zero where unused."""
        weight = np.zeros((len(part), len(part), self.npix))
        blocks = self.blocks(part)[..., used]
        if part == "I":
            weight[..., used] = 1 / blocks
        else:
            (qq, qu), (_, uu) = blocks
            weight[..., used] = np.array([[uu, -qu], [-qu, qq]]) / (qq * uu - qu**2)
        return weight

    def covariance(self, part: str, used: Booleans) -> Floats:
        """The dense covariance over the used pixels, Stokes-major."""
        kept = np.flatnonzero(np.tile(used, len(part)))
        return self._dense_block(part)[np.ix_(kept, kept)]

    def factor(self, part: str, used: Booleans) -> Floats:
        """The lower Cholesky factor of `covariance`."""
        try:
            covariance = self.covariance(part, used)
            if np.isfinite(covariance).all():
                return np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            pass
        raise InputError(
            "noise_covariance is not positive definite over the used pixels. If the noise is smoothed, add a little "
            "white noise to the map and its variance to the diagonal."
        )

    def draw(self, part: str, used: Booleans, rng: np.random.Generator) -> Floats:
        """A realization (stokes, pixel), zero where unused."""
        noise = np.zeros((len(part), self.npix))
        normal = rng.standard_normal(noise.shape)[:, used]
        if self.is_dense(part):
            noise[:, used] = (self.factor(part, used) @ normal.ravel()).reshape(normal.shape)
        else:
            factors = np.linalg.cholesky(self.blocks(part)[..., used].T)
            noise[:, used] = np.einsum("pst,tp->sp", factors, normal)
        return noise

    def _dense_block(self, part: str) -> Floats:
        assert self.noise_covariance is not None
        block = slice(self.npix) if part == "I" else slice(-2 * self.npix, None)
        return self.noise_covariance[block, block]


def _per_pixel(value: Any, what: str, rows: str, npix: int) -> Floats:
    """A number, a map, or one of either for each Stokes row, with a shape that broadcasts to (row, pixel)."""
    if isinstance(value, list | tuple) and len(value) == len(rows) and len({np.size(row) for row in value}) > 1:
        value = [_per_pixel(row, what, "I", npix).ravel() * np.ones(npix) for row in value]
    array = as_floats(value, what)
    if array.shape == (len(rows),):
        array = array[:, None]
    if array.shape not in ((), (npix,), (len(rows), 1), (len(rows), npix)):
        raise InputError(
            f"{what} has shape {array.shape}, but the band has {npix} pixels. Give a number or a map at the band's "
            f"Nside{f', or one for each of {rows}' if len(rows) > 1 else ''}."
        )
    return array


def _rms(form: str, given: Mapping[str, Any], rows: str, npix: int, scale: Callable[[str], float]) -> float | Floats:
    level = _per_pixel(given[form], form, rows, npix)
    if form == "hits":
        sigma0 = _per_pixel(given["sigma0"], "sigma0", rows, npix)
        if not np.all((sigma0 > 0) & np.isfinite(sigma0)):
            raise InputError("sigma0 must be positive and finite: it is the noise of one observation.")
    if level.shape[-1:] != (npix,) and not np.all((level > 0) & np.isfinite(level)):
        raise InputError(f"{form} must be positive and finite, not {level.squeeze()}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        rms = sigma0 * scale("sigma0") / np.sqrt(level) if form == "hits" else level ** (1 / POWERS[form]) * scale(form)
    # Zero stands for any noise that is not positive: it is refused later, if the pixel turns out to be used.
    rms = np.where(level < 0, 0.0, np.where(np.isinf(rms), np.nan, rms))
    if len(rows) == 1:
        rms = rms.squeeze()
    return frozen(rms) if rms.ndim else float(rms)


def _blocks(value: Any, stokes: str, npix: int) -> Floats:
    if "QU" not in stokes:
        raise InputError('qu_covariance= needs a band with stokes="QU" or "IQU".')
    blocks = as_floats(value, "qu_covariance")
    if blocks.shape not in ((3,), (3, 1), (3, npix)):
        raise InputError(
            f"qu_covariance has shape {blocks.shape}. Give the rows QQ, QU and UU, with shape (3, {npix})."
        )
    blocks = blocks.reshape(3, -1)
    return np.where(finite_pixels(blocks), blocks, np.nan)


def _dense(value: Any, stokes: str, npix: int) -> Floats:
    sizes = [len(stokes) * npix] + [2 * npix] * (stokes == "IQU")
    shape = getattr(value, "shape", None) or as_floats(value, "noise_covariance").shape
    if shape not in [(size, size) for size in sizes]:
        raise InputError(
            f"noise_covariance has shape {shape}. Give a square matrix of side {sizes[0]}: every pixel of "
            f"{', then of '.join(stokes)}. Rows of pixels that are not used may hold anything."
        )
    require_memory(4 * 8 * shape[0] ** 2, f"a dense noise covariance of side {shape[0]}")
    matrix = as_floats(value, "noise_covariance")
    sigma = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.nan))
    if any(np.any(np.abs(matrix[i, :i] - matrix[:i, i]) > 1e-5 * sigma[i] * sigma[:i]) for i in range(len(matrix))):
        raise InputError("noise_covariance is not symmetric. Give the whole matrix, not a triangle or a factor.")
    if len(matrix) == 3 * npix and np.any(np.abs(matrix[:npix, npix:]) > 0):
        raise InputError(
            "noise_covariance correlates I with Q or U, which fastgibbs does not model. Set those blocks to zero if "
            "they are negligible."
        )
    matrix += matrix.T
    matrix /= 2
    return matrix
