"""A parameter file as the arguments of `sample`. Its keys are those of the Python API, read from the signatures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from fastgibbs import model
from fastgibbs.cli.executors import check_executor
from fastgibbs.cli.references import Files, is_reference
from fastgibbs.cli.syntax import Table, as_arguments, as_table, call, load, signature, suggest
from fastgibbs.data import Band, Bandpass, Dataset, read_bandpass, read_beam
from fastgibbs.data.files.bands import band_arguments
from fastgibbs.data.noise import WHITE_FORMS
from fastgibbs.data.values import about
from fastgibbs.errors import InputError
from fastgibbs.model.components import Component
from fastgibbs.model.constraints import Constraint
from fastgibbs.model.instrument import Uncertainty
from fastgibbs.running import sample

SECTIONS = ("sampling", "data", "band", "model", "component", "constraint", "instrument")
LISTS = {"component": get_args(Component), "constraint": get_args(Constraint), "instrument": get_args(Uncertainty)}
SEDS = (
    model.PowerLaw,
    model.ModifiedBlackbody,
    model.CurvedPowerLaw,
    model.FreeFree,
    model.SpinningDust,
    model.TabulatedSED,
    model.CustomSED,
)
PRIORS = (model.Gaussian, model.Uniform)
_TEXT = ("name", "stokes", "band", "bands", "foreground")
_ARRAYS = ("modes", "freq_ghz", "values", "factor")


@dataclass(frozen=True)
class Sampling:
    """The section [sampling]; `options` are the remaining keywords of `sample`."""

    store: Path
    executor: str
    options: Table


@dataclass(frozen=True)
class Job:
    """All that a parameter file says."""

    data: Dataset
    model: model.Model
    sampling: Sampling


def read_sampling(path: Path) -> Sampling:
    """The section [sampling] alone, for which no map is read."""
    with about(str(path)):
        return _sampling(as_table(load(path), SECTIONS, ["sampling"]), Files(path.parent))


def read_job(path: Path) -> Job:
    """Read a parameter file and every file that it names."""
    with about(str(path)):
        root, files = as_table(load(path), SECTIONS, ["sampling", "band", "component"]), Files(path.parent)
        sampling, described = _sampling(root, files), _model(root, files)
        return Job(_dataset(root, files), described, sampling)


def _sampling(root: Table, files: Files) -> Sampling:
    with about("[sampling]"):
        options = as_arguments(root["sampling"], signature(sample, without=["data", "model"]))
        executor = check_executor(options.pop("executor", "threads"))
        if executor.startswith("dask:") and "://" not in executor:
            executor = f"dask:{files.path(executor.removeprefix('dask:'))}"
        return Sampling(files.path(options.pop("store")), executor, options)


def _each(root: Table, section: str, read: Callable[[Table], Any]) -> list[Any]:
    tables = root.get(section, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"start each {section} with [[{section}]], in double brackets.")
    results = []
    for count, table in enumerate(tables, start=1):
        with about(f"[[{section}]] {count}"):
            results.append(read(table))
    return results


def _dataset(root: Table, files: Files) -> Dataset:
    with about("[data]"):
        table = as_table(root.get("data", {}), [*signature(Dataset, without=["bands"]), "degrade"])
        masks = {key: files.mask(value) for key, value in table.items() if key != "degrade"}
    dataset = Dataset(_each(root, "band", lambda band: _band(band, files)), **masks)
    if "degrade" not in table:
        return dataset
    with about("[data.degrade]"):
        return call(dataset.degrade, **as_arguments(table["degrade"], signature(dataset.degrade)))


def _band(table: Table, files: Files) -> Band:
    parameters = signature(Band) | signature(band_arguments, without=["path"])
    parameters["freq_ghz"] = parameters["freq_ghz"].replace(default=None)  # a preset may give it
    options = as_arguments(table, parameters, ["rotate"])
    for key, value in options.items():
        with about(key):
            options[key] = _band_value(key, value, files)
    coord = options.pop("rotate", None)
    band = call(Band.read, options.pop("map"), **options)
    return band if coord is None else band.rotate(coord)


def _band_value(key: str, value: Any, files: Files) -> Any:
    """Paths stay paths, because `Band.read` matches the unit, ordering and coordinates of such a file to the map's."""
    takes_field = key in (*WHITE_FORMS, "qu_covariance", "mask", "polarization_mask")
    if key == "map" or (isinstance(value, str) and (takes_field or key in ("noise_covariance", "beam", "bandpass"))):
        return files.path(value)
    if not isinstance(value, dict):
        return value
    if key == "beam":
        return files.read(read_beam, value)[0]
    if key == "bandpass" and is_reference(value):
        return files.read(read_bandpass, value)[0]
    if key == "bandpass":
        return call(Bandpass, **as_arguments(value, signature(Bandpass)))
    if key.endswith("mask") and value.keys() - {"file", "field"}:
        return files.mask(value)
    if takes_field:
        return files.path(as_table(value, ["file", "field"], ["file"])["file"]), value.get("field")
    raise InputError("a table does not belong here.")


def _model(root: Table, files: Files) -> model.Model:
    components, constraints, instrument = (
        _each(root, section, lambda table, kinds=kinds: _build(table, kinds, files))  # type: ignore[misc]
        for section, kinds in LISTS.items()
    )
    with about("[model]"):
        parameters = signature(model.Model, without=["components", "constraints", "instrument"])
        options = as_arguments(root.get("model", {}), parameters)
    return model.Model(components, constraints=constraints, instrument=instrument, **options)


def _build(table: object, kinds: tuple[type, ...], files: Files) -> Any:
    """An instance of the class that the table's `type` names."""
    classes = {kind.__name__: kind for kind in kinds}
    if not isinstance(table, dict) or not isinstance(name := table.get("type"), str):
        raise InputError(f'a table with type = "..." belongs here. Choose from {", ".join(classes)}.')
    if name not in classes:
        raise InputError(f"unknown type {name!r}. {suggest(name, classes)}")
    options = as_arguments(table, signature(classes[name]), ["type"])
    del options["type"]
    for key, value in options.items():
        with about(key):
            options[key] = _model_value(key, value, files)
    return call(classes[name], **options)


def _model_value(key: str, value: Any, files: Files) -> Any:
    if key in _TEXT or (key == "regions" and value in ("pixel", "sky")):
        return value
    if key == "monopole" and value is False:
        return None  # which TOML lacks
    if key in ("sed", "prior"):
        return _build(value, SEDS if key == "sed" else (model.InverseGamma,), files)
    if key == "cl":
        return files.spectra(value)
    if key == "coefficients" and isinstance(value, dict):
        return _coefficients(value)
    if key == "function" or (key == "factor" and isinstance(value, str) and ".py:" in value):
        return files.function(value)
    if key in _ARRAYS:
        return files.array(value)
    if key in ("map", "parameters") and isinstance(value, dict) and not is_reference(value):
        return {name: _parameter(one, files) for name, one in value.items()}
    return _parameter(value, files)


def _parameter(value: Any, files: Files) -> Any:
    """A number, a map or a prior."""
    if is_reference(value):
        return files.map(value)
    return _build(value, PRIORS, files) if isinstance(value, dict) else value


def _coefficients(table: Table) -> dict[Any, Any]:
    """{monopole = {K = 1}, dust = 2} as {("monopole", "K"): 1, "dust": 2}."""
    flat: dict[Any, Any] = {}
    for name, value in table.items():
        flat |= {(name, band): q for band, q in value.items()} if isinstance(value, Mapping) else {name: value}
    return flat
