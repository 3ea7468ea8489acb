"""What `xfrk info` says of a file."""

import warnings

import xarray as xr

from xfrk.cf.reading import read_field
from xfrk.cf.roles import named_in, role_of
from xfrk.core.options import FitOptions
from xfrk.errors import InputError


def describe_file(ds: xr.Dataset, options: FitOptions) -> str:
    """List the variables that can be kriged, grouped by their positions."""
    bounds = {word for variable in ds.variables.values() for word in named_in(variable, "bounds")}
    ds = ds.assign_attrs(featureType="")  # Stations' rows are shown as they are stored.
    groups: dict[str, list[str]] = {}
    refusal = InputError(
        "the file has no variable that holds numbers. Check that it is the right one."
    )
    for name, variable in ds.data_vars.items():
        role = role_of(name, variable.variable)
        is_structure = {"cf_role", "sample_dimension", "instance_dimension"} & set(variable.attrs)
        if (
            variable.dtype.kind not in "fiu"
            or not variable.ndim
            or name in bounds
            or is_structure
            or (role and role.doubt < 2)
        ):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):  # They are for a fit to give.
                field = read_field(ds, str(name), options)
        except InputError as error:
            refusal = error
            continue
        sizes = dict(zip(field.table.dims, field.table.shape, strict=True))
        space = " × ".join(
            f"{dim}: {n:,}" for dim, n in sizes.items() if dim not in field.extra_dims
        )
        heading = (
            f"positions  {', '.join(map(str, field.position_names))} on {space}"
            f"{' (a regular grid)' if field.grid else ''}\nCRS        {field.system}"
        )
        units = f" [{field.attrs['units']}]" if "units" in field.attrs else ""
        slices = "".join(f"; {dim}: {sizes[dim]:,}" for dim in field.extra_dims)
        groups.setdefault(heading, []).append(
            f"  {name}{units}  {field.attrs.get('long_name', '')}".rstrip() + slices
        )
    if not groups:
        raise refusal
    return "\n\n".join(
        "\n".join([heading, "variables that can be kriged:", *lines])
        for heading, lines in groups.items()
    )
