"""Emission laws: antenna (Rayleigh-Jeans) temperature against frequency, relative to a reference frequency."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from fastgibbs.arrays import Floats
from fastgibbs.data import Band
from fastgibbs.data.values import plain
from fastgibbs.errors import InputError
from fastgibbs.model import arguments
from fastgibbs.model.arguments import settle
from fastgibbs.model.priors import Prior, number_or_map
from fastgibbs.model.series import Series, fit_series

# A number or a RING map is fixed, and a prior is sampled.
Setting = float | Floats | Prior
_TAKEN = ("self", "freq_ghz", "amplitude")
_KELVIN_PER_GHZ = 6.62607015e-34 * 1e9 / 1.380649e-23


@dataclass(frozen=True, eq=False, kw_only=True)
class SED:
    """An emission law, equal to one at `nu0_ghz`. Each parameter is a number or a map (fixed), or a prior (sampled)."""

    _names: ClassVar[tuple[str, ...]] = ()
    _positive: ClassVar[tuple[str, ...]] = ()

    nu0_ghz: float

    def __post_init__(self) -> None:
        what = type(self).__name__
        settle(self, nu0_ghz=arguments.number(self.nu0_ghz, f"{what}: nu0_ghz"))
        if not 0 < self.nu0_ghz < 1e6:
            raise InputError(f"{what}: nu0_ghz must be a positive frequency in GHz, not {self.nu0_ghz:g}.")
        settle(self, **{name: _setting(getattr(self, name), f"{what}: {name}") for name in self._names})
        for name in self._positive:
            if (low := extent(getattr(self, name))[0]) <= 0:
                raise InputError(f"{what}: {name} must be positive, but its value or its bounds reach {low:g}.")

    @cached_property
    def parameters(self) -> dict[str, Setting]:
        """The spectral parameters by name."""
        return {name: getattr(self, name) for name in self._names}

    def evaluate(self, freq_ghz: Any, **values: Any) -> Floats:
        """Antenna temperature at `freq_ghz` over that at `nu0_ghz`; all arguments broadcast against each other.

        A parameter that is left out takes its fixed value, or its prior's centre.
        """
        if unknown := sorted(values.keys() - self.parameters.keys()):
            raise InputError(f"{type(self).__name__} has no parameter {unknown[0]!r}, only {list(self.parameters)}.")
        for name, setting in self.parameters.items():
            if name not in values:
                values[name] = setting.centre if isinstance(setting, Prior) else setting
        given = {name: np.asarray(value, dtype=np.float64) for name, value in values.items()}
        freq = np.asarray(plain(freq_ghz, "freq_ghz", "GHz"), dtype=np.float64)
        return self._shape(freq, **given) / self._shape(np.asarray(self.nu0_ghz), **given)

    def with_parameters(self, **settings: Setting) -> Self:
        """The same law with some parameters replaced."""
        return replace(self, **settings)  # type: ignore[arg-type]

    def stored(self, bands: Sequence[Band]) -> "SED":
        """The same law for these bands, holding numbers only."""
        return self

    def _shape(self, freq_ghz: Floats, *_: Any, **values: Any) -> Floats:
        """The law in any normalization."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class TabulatedSED(SED):
    """A fixed law from a table of antenna temperatures, in any normalization.

    It is interpolated as a power law between positive entries and linearly elsewhere, and never extrapolated: it must
    cover `nu0_ghz` and every bandpass. To sample a tilt, use the table as the `factor` of a `PowerLaw`.
    """

    freq_ghz: Floats
    values: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        freq, values = _table((self.freq_ghz, self.values), "TabulatedSED")
        settle(self, freq_ghz=freq, values=values)
        if self._shape(np.asarray(self.nu0_ghz)) == 0:
            raise InputError(f"TabulatedSED: the table is zero at nu0_ghz = {self.nu0_ghz:g}. Choose another nu0_ghz.")

    def _shape(self, freq_ghz: Floats) -> Floats:
        return _interpolate(freq_ghz, self.freq_ghz, self.values)


@dataclass(frozen=True, eq=False, kw_only=True)
class PowerLaw(SED):
    """G(nu) / G(nu0) (nu / nu0)^beta.

    Parameters
    ----------
    factor
        The fixed factor G, one by default: a function of an array of frequencies in GHz, or a table
        ``(freq_ghz, values)`` that is interpolated like a `TabulatedSED`.
    """

    _names = ("beta",)

    beta: Setting
    factor: Callable[[Floats], Any] | tuple[Floats, Floats] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factor is not None and not callable(self.factor):
            settle(self, factor=_table(self.factor, "PowerLaw: factor"))
        if not 0 < np.abs(self._factor(np.asarray(self.nu0_ghz))) < np.inf:
            raise InputError(f"PowerLaw: factor must be finite and not zero at nu0_ghz = {self.nu0_ghz:g}.")

    def stored(self, bands: Sequence[Band]) -> SED:
        if not callable(self.factor):
            return self
        freq = _frequencies(self, bands)
        return replace(self, factor=(freq, self._factor(freq)))

    def _factor(self, freq_ghz: Floats) -> Floats:
        if callable(self.factor):
            return _call(self.factor, "PowerLaw: factor", freq_ghz, {})
        return np.ones(()) if self.factor is None else _interpolate(freq_ghz, *self.factor)

    def _shape(self, freq_ghz: Floats, beta: Floats) -> Floats:
        return self._factor(freq_ghz) * (freq_ghz / self.nu0_ghz) ** beta


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvedPowerLaw(SED):
    """(nu / nu0)^(beta + curvature ln(nu / nu0))."""

    _names = ("beta", "curvature")

    beta: Setting
    curvature: Setting

    def _shape(self, freq_ghz: Floats, beta: Floats, curvature: Floats) -> Floats:
        distance = np.log(freq_ghz / self.nu0_ghz)
        return np.exp((beta + curvature * distance) * distance)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModifiedBlackbody(SED):
    """Thermal dust: the intensity is nu^beta B_nu(T), so the law is nu^(beta + 1) / (exp(h nu / k T) - 1)."""

    _names = ("beta", "temperature_k")
    _positive = ("temperature_k",)

    beta: Setting
    temperature_k: Setting

    def _shape(self, freq_ghz: Floats, beta: Floats, temperature_k: Floats) -> Floats:
        return (freq_ghz / self.nu0_ghz) ** (beta + 1) / np.expm1(_KELVIN_PER_GHZ * freq_ghz / temperature_k)


@dataclass(frozen=True, eq=False, kw_only=True)
class FreeFree(SED):
    """Optically thin free-free emission, g / nu^2, from electrons at `temperature_k`.

    The Gaunt factor is Draine's fit, g = ln(e + exp(5.960 - sqrt(3) / pi ln(nu / GHz (T / 10^4 K)^-1.5))).
    """

    _names = _positive = ("temperature_k",)

    temperature_k: Setting = 7000.0

    def _shape(self, freq_ghz: Floats, temperature_k: Floats) -> Floats:
        gaunt = np.logaddexp(1.0, 5.960 - np.sqrt(3) / np.pi * np.log(freq_ghz * (temperature_k / 1e4) ** -1.5))
        return gaunt / freq_ghz**2


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinningDust(SED):
    """A log-normal bump in intensity: nu^-2 exp(-ln(nu / peak_ghz)^2 / (2 width^2))."""

    _names = _positive = ("peak_ghz", "width")

    peak_ghz: Setting
    width: Setting = 0.5

    def _shape(self, freq_ghz: Floats, peak_ghz: Floats, width: Floats) -> Floats:
        # The difference of the two squares, as either exponential alone may underflow.
        squares = np.log(freq_ghz / self.nu0_ghz) * np.log(freq_ghz * self.nu0_ghz / peak_ghz**2)
        return np.exp(-squares / (2 * width**2)) / freq_ghz**2


@dataclass(frozen=True, eq=False, kw_only=True)
class _NamedParameters(SED):
    """A law whose parameters the user names."""

    parameters: dict[str, Setting] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.parameters, Mapping):
            raise InputError("CustomSED: parameters must be a dict of numbers, maps or priors by name.")
        for name in self.parameters:
            if not (isinstance(name, str) and name.isidentifier() and name.isascii()) or name in _TAKEN:
                raise InputError(f"CustomSED: {name!r} cannot name a parameter. Use another ASCII Python name.")
        settle(self, parameters={name: _setting(v, f"CustomSED: {name}") for name, v in self.parameters.items()})

    def with_parameters(self, **settings: Setting) -> Self:
        return replace(self, parameters=self.parameters | settings)


@dataclass(frozen=True, eq=False)
class CustomSED(_NamedParameters):
    """A law of your own.

    Parameters
    ----------
    function
        ``function(freq_ghz, **parameters)`` gives antenna temperature in any normalization, for NumPy arrays of one
        shape. It is expanded in the parameters that vary before sampling starts, so it may be slow, but it must be
        smooth in them. A store holds the expansion, and resumes without the function.
    parameters
        A number, a map or a prior for each of the function's parameters, by name.
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise InputError("CustomSED takes a function(freq_ghz, **parameters). For a table use TabulatedSED.")

    def stored(self, bands: Sequence[Band]) -> SED:
        freq = _frequencies(self, bands)
        extents = {name: extent(setting) for name, setting in self.parameters.items()}
        fixed = {name: low for name, (low, high) in extents.items() if low == high}
        law = partial(sample_law, self, freq[:, None], "CustomSED", **fixed)
        if ranges := {name: ends for name, ends in extents.items() if name not in fixed}:
            series = fit_series(law, ranges, "CustomSED")
        else:
            series = Series.constant(law())
        return ExpandedSED(
            nu0_ghz=self.nu0_ghz, parameters=self.parameters, extents=extents, freq_ghz=freq, series=series
        )

    def _shape(self, freq_ghz: Floats, **values: Floats) -> Floats:
        return _call(self.function, "CustomSED: the function", freq_ghz, values)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpandedSED(_NamedParameters):
    """What a store keeps of a `CustomSED`: a series in its varying parameters at each frequency of the bands."""

    extents: dict[str, tuple[float, float]]
    freq_ghz: Floats
    series: Series

    def _shape(self, freq_ghz: Floats, **values: Floats) -> Floats:
        if not np.isin(freq_ghz, self.freq_ghz).all():
            raise InputError("a stored CustomSED knows only the frequencies of its run. Use the original function.")
        for name, (low, high) in self.extents.items():
            slack = 1e-12 * max(abs(low), abs(high))
            if np.any((values[name] < low - slack) | (values[name] > high + slack)):
                raise InputError(f"CustomSED: {name} was expanded from {low:g} to {high:g}, and is needed beyond that.")
        varying = [values[name] for name, (low, high) in self.extents.items() if low < high] or [np.zeros(())]
        rows, *arrays = np.broadcast_arrays(np.searchsorted(self.freq_ghz, freq_ghz), *varying)
        result = np.empty(rows.shape)
        for row in np.unique(rows):
            result[rows == row] = self.series.select([row])([array[rows == row] for array in arrays])[0]
        return result


def extent(setting: Setting) -> tuple[float, float]:
    """The lowest and the highest value that a parameter can take."""
    return setting.bounds if isinstance(setting, Prior) else (float(np.nanmin(setting)), float(np.nanmax(setting)))


def sample_law(sed: SED, freq_ghz: Floats, what: str, /, **values: Any) -> Floats:
    """`sed.evaluate`, refusing a law that is not finite."""
    with np.errstate(all="ignore"):
        result = sed.evaluate(freq_ghz, **values)
    if (bad := ~np.isfinite(result)).any():
        first = {name: np.broadcast_to(v, bad.shape)[bad][0] for name, v in {"freq_ghz": freq_ghz, **values}.items()}
        raise InputError(
            f"{what}: the law is not finite (or is zero at nu0_ghz) for "
            f"{', '.join(f'{name} = {value:g}' for name, value in first.items())}. Check the law and the bounds."
        )
    return result


def _setting(value: Any, what: str) -> Setting:
    return value if isinstance(value, Prior) else number_or_map(value, what)


def _frequencies(sed: SED, bands: Sequence[Band]) -> Floats:
    nominal = [sed.nu0_ghz, *(band.freq_ghz for band in bands)]
    return np.unique(np.concatenate([nominal, *(band.response[0] for band in bands)]))


def _call(function: Callable[..., Any], what: str, freq_ghz: Floats, values: Mapping[str, Floats]) -> Floats:
    """Call a user's function with flat copies of one length, the form that most NumPy code takes."""
    shape = np.broadcast_shapes(freq_ghz.shape, *(value.shape for value in values.values()))
    freq, *flat = (np.broadcast_to(array, shape).flatten() for array in (freq_ghz, *values.values()))
    try:
        result = np.asarray(function(freq, **dict(zip(values, flat, strict=True))), dtype=np.float64)
        return np.broadcast_to(result, freq.shape).reshape(shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must take the arrays ({', '.join(['freq_ghz', *values])}) and return one value for each entry, "
            f"but: {error}"
        ) from error


def _table(table: Any, what: str) -> tuple[Floats, Floats]:
    if isinstance(table, list | tuple) and len(table) == 2:
        table = (plain(table[0], f"{what}: freq_ghz", "GHz"), plain(table[1], f"{what}: the table's values"))
    columns = arguments.array(table, f"{what}: a table (freq_ghz, values), with both of one length,")
    if columns.ndim != 2 or len(columns) != 2 or not columns.size or not np.isfinite(columns).all():
        raise InputError(f"{what}: a table must be two lists of finite numbers, (freq_ghz, values), of one length.")
    freq, values = arguments.array(columns[:, np.argsort(columns[0])], what)
    if freq[0] <= 0 or np.any(np.diff(freq) == 0):
        raise InputError(f"{what}: the table's frequencies must be positive and all different.")
    return freq, values


def _interpolate(freq_ghz: Floats, nodes: Floats, values: Floats) -> Floats:
    if (outside := (freq_ghz < nodes[0] * (1 - 1e-12)) | (freq_ghz > nodes[-1] * (1 + 1e-12))).any():
        raise InputError(
            f"an SED table runs from {nodes[0]:g} to {nodes[-1]:g} GHz, but is needed at {freq_ghz[outside][0]:g} GHz. "
            "Extend it, with zeros where nothing is emitted."
        )
    positive = values > 0
    power_law = np.exp(np.interp(np.log(freq_ghz), np.log(nodes), np.log(np.where(positive, values, 1.0))))
    return np.where(np.interp(freq_ghz, nodes, ~positive) == 0, power_law, np.interp(freq_ghz, nodes, values))
