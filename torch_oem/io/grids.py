"""The layout of a gridded variable, whose points become columns, and the way back."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

# Other attributes, such as a valid range, need not hold for what is computed from the variable.
KEPT_ATTRIBUTES = ("units", "long_name")


def layout_of(variable: "xr.DataArray", time: Any, columns: list[str]) -> str:
    """Return a variable's dimensions and coordinates beside its `time`, and its points' columns, as JSON."""
    coordinates = {
        str(name): {"dims": own.dims, "data": own.to_numpy(), "attrs": own.attrs, "dtype": own.dtype.str}
        for name, own in variable.coords.items()
        if time not in own.dims
    }
    layout = {
        "sizes": {str(name): size for name, size in variable.sizes.items() if name != time},
        "time_axis": variable.dims.index(time),
        "coordinates": coordinates,
        "attrs": {name: variable.attrs[name] for name in KEPT_ATTRIBUTES if name in variable.attrs},
        "columns": columns,
    }
    return json.dumps(layout, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


class Grid:
    """Puts columns back on the points that `layout_of` described."""

    def __init__(self, layout: str, columns: list[str]) -> None:
        self._layout, place = json.loads(layout), {name: k for k, name in enumerate(columns)}
        places = np.array([place.get(name, -1) for name in self._layout["columns"]], int)
        self._points = np.flatnonzero(places >= 0)
        self.places = places[self._points]  # of the variable's own, among the columns

    def variable(self, values: np.ndarray, leading: list[Any]) -> "xr.DataArray":
        """Lay out values of shape (*leading, columns), where time leads last. Points without a column are NaN."""
        import xarray as xr

        layout, shape = self._layout, values.shape[:-1]
        field = np.full((*shape, len(layout["columns"])), np.nan)
        field[..., self._points] = values[..., self.places]
        coordinates = {
            name: (own["dims"], np.array(own["data"], own["dtype"]), own["attrs"])
            for name, own in layout["coordinates"].items()
        }
        dims, axis = list(layout["sizes"]), layout["time_axis"]
        field = field.reshape(*shape, *layout["sizes"].values())
        variable = xr.DataArray(field, coordinates, [*leading, *dims], attrs=layout["attrs"])
        return variable.transpose(*leading[:-1], *dims[:axis], leading[-1], *dims[axis:])
