"""Power spectra, beams and bandpasses from their tables."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from fastgibbs.arrays import Floats, Integers
from fastgibbs.data.bandpass import Bandpass
from fastgibbs.data.beams import MAX_ELL
from fastgibbs.data.files.opening import FilePath
from fastgibbs.data.files.tables import Table, read_table
from fastgibbs.data.units import CMB_TEMPERATURE_K, LIGHT_SPEED, parse_unit
from fastgibbs.data.values import about
from fastgibbs.errors import FastgibbsWarning, InputError

_SPECTRA = ("tt", "ee", "bb", "te", "tb", "eb")
_HEALPIX_SPECTRA = dict(zip(("temperature", "gradient", "curl", "g-t", "c-t", "c-g"), _SPECTRA, strict=True))
_ELL = r"l|ell|ells|multipoles?"
_DL = r"(?<![a-z])d_?\{?\\?(?:l|ell)s?(?![a-z])|(?<![a-z])dl(?=[teb]{2})"
_DL += r"|\(\s*\\?(?:l|ell)\s*\+\s*1\s*\).{0,12}2\s*\*?\s*\\?(?:pi|π)"
_CL = r"(?<![a-z])c_?\{?\\?(?:l|ell)s?(?![a-z])|(?<![a-z])cl(?=[teb]{2})"
_STATED = r"(?<![A-Z])(?:TT|EE|BB|TE|TB|EB)(?![A-Z])|(?<=[CcDd]l_)(?:tt|ee|bb|te|tb|eb)(?![a-z])"
_SQUARED_KELVIN = r"(?<![a-z])(?:micro|\\?mu ?|u|\u03bc|m)?k(?:_?cmb)?[\])]?(?:\^|\*\*)?2"
_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_GHZ |= dict.fromkeys(["cm-1", "cm^-1", "1/cm", "icm"], LIGHT_SPEED * 1e-7)


def read_spectrum(
    path: FilePath, *, columns: Sequence[str | None] | None = None, form: str | None = None, unit: str | None = None
) -> dict[str, Floats]:
    """Read CMB power spectra from a text or FITS table, such as CAMB, CLASS, HEALPix, WMAP and Planck write.

    Parameters
    ----------
    path : path-like
    columns : list of str, optional
        What each column holds, if the header does not say: "ell", "tt", "ee", "bb", "te", "tb", "eb", or "" to skip.
    form : {"cl", "dl"}, optional
        Whether the file holds C_l or D_l = l(l+1) C_l / 2 pi, in place of what the header says.
    unit : {"uK^2", "mK^2", "K^2", "dimensionless"}, optional
        The file's unit, in place of what the header says.

    Returns
    -------
    dict
        C_l in uK^2, indexed by l from 0 and zero below the table's first row, for each spectrum in the file.
    """
    with about(str(path)):
        table = read_table(path)
        where = _named_columns(table) if columns is None else _given_columns(table, columns)
        ell, rows = _multipoles(table, where.pop("ell", None))
        values = {key: table.values(index)[rows] for key, index in where.items()}
        if form is not None and str(form).lower() not in ("cl", "dl"):
            raise InputError(f'form must be "cl" or "dl", not {form!r}.')
        to_dl = np.maximum(ell * (ell + 1) / (2 * np.pi), 1e-300)
        spectra = {}
        for key, index in where.items():
            is_dl = (form or _form(table, index, ell, values.get("tt") if columns is None else None)).lower() == "dl"
            spectra[key] = np.where(ell > 0, values[key] / to_dl.clip(0.1), 0.0) if is_dl else values[key]
        main = next(key for key in _SPECTRA if key in where)
        level = np.abs(spectra[main] * to_dl).max() / (500 if main == "tt" else 1)
        for key, index in where.items():
            scale = _spectrum_scale(unit or _stated_unit(table, index), level)
            spectra[key] = np.concatenate([np.zeros(ell[0]), spectra[key] * scale])
    if ell[0] > 2:
        message = f"{path}: the table starts at l = {ell[0]}, so the spectrum is zero below that."
        warnings.warn(message, FastgibbsWarning, stacklevel=2)
    return spectra


def _named_columns(table: Table) -> dict[str, int]:
    ell = table.find(_ELL + "|\u2113")
    where = {} if ell is None else {"ell": ell}
    candidates: dict[str, list[int]] = {}  # the columns that a spectrum's name, or a bare "dl" or "cl", heads
    for index, label in enumerate(label.lower() for label in table.labels):
        pair = re.search(r"(?:(?<![a-z])|(?<=[cd]l))(tt|ee|bb|te|et|tb|bt|eb|be)(?![a-z])", label)
        name, form = label.partition(" ")[0], "dl" if re.search(_DL, label) else "cl"
        if index == ell or re.search(r"err|sigma|^[-+]", name):
            continue
        if table.is_fits and name in _HEALPIX_SPECTRA:
            where.setdefault(_HEALPIX_SPECTRA[name], index)
        elif pair and (pair.start() < 12 or "power" in label):
            where.setdefault(pair[1] if pair[1] in _SPECTRA else pair[1][::-1], index)
            candidates.setdefault(f"{form} {pair[1]}", []).append(index)
        elif re.match(f"{_DL}|{_CL}|.*\\(l\\+1\\)", label):
            stated = {word.lower() for word in re.findall(_STATED, table.notes)}
            if len(stated) <= 1 and len(where) == (ell is not None):
                where[stated.pop() if stated else "tt"] = index
            candidates.setdefault(form, []).append(index)
    for indices in candidates.values():
        if len(indices) > 1 and indices[0] in where.values():
            raise InputError(
                f"the columns {table.labels[indices[0]]!r} and {table.labels[indices[1]]!r} could each be the "
                'spectrum. Say what each holds, with "" for those to skip: columns=["ell", "", "tt"].'
            )
    if not where.keys() - {"ell"} or (ell is None and not table.is_fits):
        raise InputError(
            f"the header does not say what the {len(table.columns)} column(s) hold, and codes differ in their order. "
            'Pass, say, columns=["ell", "tt", "ee", "bb", "te"] and form="dl" (or "cl").'
        )
    return where


def _given_columns(table: Table, columns: Sequence[str | None]) -> dict[str, int]:
    names = [str(name or "").lower() for name in (columns.split() if isinstance(columns, str) else columns)]
    names = ["ell" if name == "l" else name for name in names]
    where = {name: index for index, name in enumerate(names) if name}
    valid = where.keys() <= {"ell", *_SPECTRA} and len(where) == sum(map(bool, names)) and where.keys() - {"ell"}
    if not valid or len(names) > len(table.columns):
        raise InputError(
            f"columns={columns!r} does not fit. For each of the {len(table.columns)} columns give ell, "
            f'{", ".join(_SPECTRA)} or "", naming at least one spectrum and none twice.'
        )
    return where


def _multipoles(table: Table, index: int | None) -> tuple[Integers, Integers]:
    """The multipoles in rising order, and the row of each. Without a column for them they count from 0."""
    ell = np.arange(table.columns.shape[1]) if index is None else table.values(index)
    rows = np.argsort(ell, kind="stable")
    ell = ell[rows]
    if ell[0] < 0 or ell[-1] > MAX_ELL or np.any(ell != np.round(ell)):
        raise InputError(
            f"the multipoles must be whole numbers from 0 to {MAX_ELL}. Interpolate the table onto every l."
        )
    if (jumps := np.flatnonzero(np.diff(ell) != 1)).size:
        raise InputError(
            f"l = {ell[jumps[0]]:g} is followed by l = {ell[jumps[0] + 1]:g}. Give every multipole once; "
            "interpolate a binned table first."
        )
    return ell.astype(np.int64), rows


def _form(table: Table, index: int, ell: Integers, tt: Floats | None) -> str:
    for text in (table.labels[index], table.notes):
        if re.search(_DL, text, re.IGNORECASE):
            return "dl"
        if re.search(_CL, text, re.IGNORECASE) and not re.search(_DL, table.notes, re.IGNORECASE):
            return "cl"
        if re.match(r"(?i)c_?(l|ell)", table.labels[index]):
            return "cl"
    if table.is_fits and table.find(_ELL) is None:
        return "cl"
    # Bare names are how CAMB and Planck head D_l. The plateau of TT must bear that out: C_l would fall as l^-2.
    if tt is not None and np.sum(plateau := (ell >= 2) & (ell <= max(60, 2 * ell[0])) & (tt > 0)) > 1:
        slope = np.polyfit(np.log(ell[plateau]), np.log(tt[plateau]), 1)[0]
        if slope > -1 and ell[0] <= 30:
            return "dl"
    raise InputError('the header does not say whether this is C_l or D_l = l(l+1) C_l / 2 pi. Pass form="cl" or "dl".')


def _stated_unit(table: Table, index: int) -> str | None:
    for text in (table.labels[index], table.notes):
        if found := re.search(_SQUARED_KELVIN, text, re.IGNORECASE):
            return found[0]
        if "dimensionless" in text.lower():
            return "dimensionless"
    return "dimensionless" if re.search(r"1:l\W+2:TT", table.notes) else None


def _spectrum_scale(unit: str | None, level: float) -> float:
    """uK^2 per unit. `level` is about 1 or more for a real sky in uK^2."""
    if unit is None:
        if 0 < level < 1e-4:
            raise InputError(
                'the header gives no unit, and the values are too small for uK^2. Pass unit="K^2", "mK^2", '
                '"dimensionless" or "uK^2".'
            )
        return 1.0
    if str(unit).lower() == "dimensionless":
        return (1e6 * CMB_TEMPERATURE_K) ** 2
    parsed = parse_unit(str(unit), 2)
    if parsed is None or parsed.kind not in ("K", "CMB"):
        raise InputError(f'the unit {unit!r} is not known. Pass unit="uK^2", "mK^2", "K^2" or "dimensionless".')
    return parsed.scale**2


def read_beam(
    path: FilePath, *, field: int | str | None = None, polarization: bool = False, hdu: int | str | None = None
) -> Floats:
    """Read a beam transfer function: text with l and b_l, or a HEALPix FITS table.

    Parameters
    ----------
    path : path-like
    field : int or str, optional
        The column, counted from 0 or by name. By default the first that is not l.
    polarization : bool
        Give two rows, for temperature and polarization. Without a column for E the two are the same.
    hdu : int or str, optional
        The FITS extension, if not the first table.

    Returns
    -------
    ndarray
        b_l from l = 0. Below the table's first row it is continued as a Gaussian with b_0 = 1.
    """
    with about(str(path)):
        table = read_table(path, hdu)
        ell_column = table.find(_ELL)
        if ell_column is None and not table.is_fits and len(table.columns) > 1:
            ell_column = 0
        others = [index for index in range(len(table.columns)) if index != ell_column]
        if not others:
            raise InputError("the table has multipoles but no b_l.")
        chosen = [others[0] if field is None else table.select(field)]
        if polarization:
            named = table.find(r"(b_?l?_?)?(e|ee|gradient|pol|polari[sz]ation)|transfer_qu")
            chosen.append(chosen[0] if named is None else named)
        ell, rows = _multipoles(table, ell_column)
        beam = np.array([table.values(index)[rows] for index in chosen])
    below = np.arange(ell[0])
    start = np.abs(beam[:, :1]) ** (below * (below + 1) / max(ell[0] * (ell[0] + 1), 1))
    beam = np.concatenate([start, beam], axis=1)
    return beam if polarization else beam[0]


def read_bandpass(
    path: FilePath,
    *,
    convention: str,
    field: int | str | None = None,
    freq_unit: str | None = None,
    hdu: int | str | None = None,
) -> Bandpass:
    """Read a bandpass: a text or FITS table of frequency and transmission.

    Parameters
    ----------
    path : path-like
    convention : {"wmap", "lfi", "hfi"}
        See `Bandpass`.
    field : int or str, optional
        The transmission's column, counted from 0 or by name. By default the first that is not the frequency.
    freq_unit : {"Hz", "kHz", "MHz", "GHz", "THz", "cm-1"}, optional
        In place of the unit in the column's heading; GHz if there is neither.
    hdu : int or str, optional
        The FITS extension, if not the first table.
    """
    with about(str(path)):
        table = read_table(path, hdu)
        if len(table.columns) < 2:
            raise InputError("a bandpass needs two columns, frequency and transmission; this table has one.")
        freq = table.find(r"freq\w*|nu|wavenumber") or 0
        if freq_unit is None:
            pattern = rf"(?i)(?<![a-z])(?:{'|'.join(map(re.escape, _GHZ))})(?![a-z])"
            label = table.labels[freq]
            stated = {unit.lower() for unit in re.findall(pattern, label) or re.findall(pattern, table.notes)}
            if len(stated) > 1 or (not stated and re.search("(?i)wavenumber|wavelength", label)):
                raise InputError('the header does not settle the unit of frequency. Pass freq_unit="GHz", "cm-1", ...')
            freq_unit = stated.pop() if stated else "GHz"
        if str(freq_unit).lower() not in _GHZ:
            raise InputError(f'freq_unit={freq_unit!r} is not known. Pass "Hz", "kHz", "MHz", "GHz", "THz" or "cm-1".')
        transmission = table.values(int(freq == 0) if field is None else table.select(field))
        return Bandpass(table.values(freq) * _GHZ[freq_unit.lower()], transmission, convention=convention)
