"""A NetCDF file as a table: coordinates from xarray, and values from netCDF4, which knows how they are masked."""

import mmap
import warnings
from typing import Any

import numpy as np

from torch_oem.io.dates import unrounded
from torch_oem.io.labelled import MAX_VALUES, check_size, xarray_table
from torch_oem.io.table import Table, reading_as


def netcdf_table(stream: Any, options: dict[str, Any]) -> Table:
    """Read the variables that change in time."""
    import netCDF4
    import xarray

    content = (
        stream.getvalue() if hasattr(stream, "getvalue") else mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    )
    # No compression packs more than about a thousand to one, so a file that declares more does not hold it.
    limit = min(MAX_VALUES, 1_000_000 + 2000 * len(content))
    # The library refuses to read past the end of memory, but reads a little ahead in a header. So a small file gets a
    # tail, and was cut short if its last values depend on what the tail holds.
    tails = [b"\0", b"\1"] if content[:3] == b"CDF" and len(content) < 1e8 else []
    with reading_as("a NetCDF file"):
        files = [netCDF4.Dataset("input", memory=content[:] + 8192 * tail) for tail in tails]
        file = files[0] if files else netCDF4.Dataset("input", memory=content)
    try:
        check_size(max(map(len, file.dimensions.values()), default=0), "Check the lengths of its dimensions.", limit)
        if file.data_model.startswith("NETCDF3") and len({_last_values(one) for one in files or [file]}) > 1:
            raise RuntimeError("its last values are missing")
        with reading_as("a NetCDF file"):
            raw = xarray.open_dataset(xarray.backends.NetCDF4DataStore(file), decode_cf=False)
            raw.update({name: exact for name in raw.variables if (exact := _exact_times(raw[name])) is not None})
            try:
                dataset = xarray.decode_cf(raw, decode_timedelta=False)
            except (ValueError, OverflowError):  # "months since" has no fixed length, so the numbers must serve
                dataset = xarray.decode_cf(raw, decode_times=False)
        return xarray_table(dataset, options, limit, lambda name: _masked(file[name], dataset[name]))
    except RuntimeError as error:
        raise ValueError(f"This NetCDF file is damaged or cut short ({error}). Fetch or save it again.") from None
    finally:
        for one in files or [file]:
            one.close()


def _last_values(file: Any) -> bytes:
    file.set_auto_maskandscale(False)
    return b"".join(np.asarray(v[(-1,) * v.ndim]).tobytes() for v in file.variables.values() if v.size)


def _exact_times(variable: Any) -> Any:
    if variable.dtype == "f4" and variable.ndim == 1 and " since " in str(variable.attrs.get("units")):
        return variable.variable.to_base_variable().copy(data=unrounded(variable.to_numpy()))
    return None


def _masked(stored: Any, decoded: Any) -> np.ndarray:
    """Return a variable's values, with NaN for its fill values and for what lies outside its valid range."""
    if decoded.dtype.kind not in "fiu":
        return decoded.to_numpy()
    limits = {name: decoded.attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in decoded.attrs}
    if stored.dtype.kind != "f" and any(np.asarray(limit).dtype.kind == "f" for limit in limits.values()):
        # The range is in unpacked units, and netCDF4 would compare the packed values with it.
        low, high = limits.get("valid_range", [limits.get("valid_min", -np.inf), limits.get("valid_max", np.inf)])
        return decoded.where((decoded >= low) & (decoded <= high)).to_numpy()
    stored.set_auto_maskandscale(True)  # xarray switches it off
    with warnings.catch_warnings(action="ignore"):
        values = stored[...]
    return np.ma.filled(values.astype(np.result_type(values.dtype, "f4")), np.nan)
