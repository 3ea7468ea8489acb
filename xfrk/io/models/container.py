"""The model file: NetCDF, with a format version, a JSON record, arrays, and two groups."""

import json
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from xfrk.cf.field import Field
from xfrk.cf.library import opened
from xfrk.core.data.observations import Data
from xfrk.errors import InputError
from xfrk.fits.continued import Continued
from xfrk.fits.slices import Fit
from xfrk.fits.tiled import restored
from xfrk.io.atomic import check_destination, replacing
from xfrk.io.models import fields, results, specifications
from xfrk.io.models.fits import fit_record, read_fit
from xfrk.io.models.groups import ROOT, check_groups, read_group, write_groups
from xfrk.io.models.legacy.migration import migrated
from xfrk.io.models.stored_columns import OBSERVATIONS, identity, stored_columns
from xfrk.version import __version__

FORMAT = 4
# Begins the groups of the new data, in a series that goes on from another model's.
_NEW = "new_"
# One chunked field with more values than this is saved as its statistics and a sample.
_MOST_OBSERVATIONS = 5_000_000
# A cube larger than this stays in the file, and is read a few slices at a time.
_LOADED_BYTES = 2**28


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a model."""
    check_destination(path, fit.field.files)
    whole = fit
    fit = fit.solved
    field = fit.field
    arrays = dict[str, Any]()
    if fit.single is not None:
        problem = fit.single[0]
        parameters = fit.parameters.item()
        is_huge = field.table.chunks is not None and field.table.size > _MOST_OBSERVATIONS
        is_plain = not (field.transform.family or field.has_own_times or fit.spec.prior.sources)
        if (is_huge and is_plain) or parameters.report.count > field.table.size:
            field = fields.reduced_to(field, problem.data.sample)
            if parameters.report.status != "exact":
                arrays |= results.statistic_arrays(problem, parameters)
    field_record, groups = fields.field_parts(field)
    record = {"field": field_record, **fit_record(fit, arrays)}
    if isinstance(whole, Continued):
        record["new_field"], new_groups = fields.field_parts(whole.field)
        groups |= {_NEW + name: group for name, group in new_groups.items()}
        arrays |= {} if whole.locations is None else {"new_locations": whole.locations}
        record["time_step"] = whole.spec.options.time_step
    root = xr.Dataset(
        {name: ([f"{name}_{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items()},
        attrs={
            "title": f"xfrk model of {field.name}",
            "xfrk_format": np.int32(FORMAT),
            "xfrk_version": __version__,
            "xfrk_model": json.dumps(record, default=_plain),
        },
    )
    with replacing(path) as draft:
        write_groups(draft, {ROOT: fields.compressed(root)} | groups)


class _Contents(NamedTuple):
    """A file's record in the present format, its root's arrays, and its groups, undecoded.

    The `lazy` columns stay in the file.
    """

    record: dict[str, Any]
    arrays: dict[str, Any]
    groups: dict[str, xr.Dataset]
    lazy: dict[str, xr.Variable]

    def field(self, key: str, prefix: str = "") -> Field:
        """Return the field that has a key in the record, and whose groups' names have a prefix."""
        columns = xr.decode_cf(self.groups[prefix + OBSERVATIONS], decode_times=False)
        columns = columns if prefix else columns.assign(self.lazy)
        return fields.read_field(self.record[key], columns, lambda name: self.groups[prefix + name])


def _contents(
    file: netCDF4.Dataset, path: Path, whole: bool, seen: tuple[int, int] | None
) -> _Contents:
    version = int(file.xfrk_format)
    check_groups(file, is_required=version >= 3)
    root = xr.decode_cf(read_group(file, ROOT), decode_times=False)
    record = migrated(json.loads(root.attrs["xfrk_model"]), version)
    arrays = {str(name): variable.values for name, variable in root.variables.items()}
    lazy = {}
    if not whole and (len(arrays["status"]) > 1 or "tiles" in record):
        cut = record["field"]["table_dims" if "tiles" in record else "extra_dims"]
        lazy = stored_columns(file, path, seen, len(cut))
    if sum(column.nbytes for column in lazy.values()) <= _LOADED_BYTES:
        lazy = {}
    groups = {
        name: read_group(file, name, lazy if name == OBSERVATIONS else ()) for name in file.groups
    }
    return _Contents(record, arrays, groups, lazy)


def _continued(contents: _Contents, joint: Fit) -> Fit:
    """Return the fit that answers for the new data that a joint fit ends with."""
    record, arrays, _, _ = contents
    field = contents.field("new_field", _NEW)
    options = replace(joint.spec.options, time_step=record["time_step"])
    joint = replace(joint, spec=joint.spec.changed(options=options))
    return Continued.of(
        replace(field, transform=options.transform), joint, arrays.get("new_locations")
    )


def _rebuilt(contents: _Contents) -> Fit:
    record, arrays, _, _ = contents
    field = contents.field("field")
    fit = read_fit(record, arrays, field)
    specifications.require(fit.parameters.shape == field.extra_shape, "list of parameters")
    if "gram_square" in arrays:
        data = Data.of(field.source())
        parameters = fit.parameters.item()
        return fit.with_single(
            results.problem_from_statistics(arrays, fit.spec, data, parameters), parameters
        )
    fit = fit if fit.tiling else restored(fit, fit.field)
    return _continued(contents, fit) if "new_field" in record else fit


def _check_format(path: Path) -> None:
    """Refuse a file that is no model, or that this release cannot read."""
    try:
        with opened(path) as file:
            version = getattr(file, "xfrk_format", None)
    except (OSError, RuntimeError, ValueError):
        raise InputError(
            f"{path} is not an xfrk model, or is truncated or damaged: it cannot be read as "
            "NetCDF. Copy it or save it again."
        ) from None
    if not isinstance(version, np.integer | int) or version < 1:
        raise InputError(f"{path} is not an xfrk model. Make one with model.save or `xfrk fit`.")
    if version > FORMAT:
        raise InputError(
            f"{path} has model format {version}, newer than this release's {FORMAT}. Upgrade xfrk."
        )


def load(path: str | os.PathLike[str], whole: bool = False) -> Fit:
    """Read a model, refusing any other file. Unless `whole`, a large cube stays in the file."""
    path = Path(path).expanduser().absolute()
    if not path.is_file():
        raise InputError(f"there is no model file {path}. Check the path.")
    seen = identity(path)
    _check_format(path)
    try:
        with opened(path) as file:
            contents = _contents(file, path, whole, seen)
        fit = _rebuilt(contents)
    except (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is a damaged xfrk model ({error}). Save it again.") from error
    if identity(path) != seen:
        raise InputError(f"{path} was replaced while it was being read. Load it again.")
    return fit


def to_bytes(fit: Fit) -> bytes:
    """Return the contents of a model's file."""
    with tempfile.TemporaryDirectory() as folder:
        save(fit, path := Path(folder, "model.nc"))
        return path.read_bytes()


def from_bytes(contents: bytes) -> Fit:
    """Read a model from the contents of its file."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.nc")).write_bytes(contents)
        return load(path, whole=True)
