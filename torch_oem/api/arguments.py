"""The arguments that `fit`, `smooth`, `forecast` and `evaluate` have in common."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from statistics import NormalDist
from typing import Any, ParamSpec, TypeVar

from torch.utils.data import DataLoader

from torch_oem import components, filters
from torch_oem._names import listed, option
from torch_oem.model import StateSpaceModel, require_model

P = ParamSpec("P")
T = TypeVar("T")


def with_checked_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that it says what to do about an argument that it does not take."""
    name, known = function.__name__, inspect.signature(function).parameters
    positional = [key for key, parameter in known.items() if parameter.kind is not parameter.KEYWORD_ONLY]

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        if len(arguments) > len(positional):
            raise TypeError(
                f"{name} takes only {listed(positional)} by position. "
                f"Name the others, as in {list(known)[len(positional)]}=..."
            )
        for keyword in keywords:
            if keyword not in known:
                raise TypeError(f"{name} takes no {option(keyword)}. {_remedy(keyword, known)}")
        return function(*arguments, **keywords)

    return checked


def _remedy(keyword: str, known: Collection[str]) -> str:
    """Say where an unknown keyword belongs, or what it may have been meant for."""
    from torch_oem.io.readers import Options  # which loads pandas

    places = []
    if keyword in Options.__annotations__:
        places.append(f"to a reader, as in oem.io.from_labelled(table, {keyword}=...), whose result you then pass")
    if owner := _first_taking(keyword, [StateSpaceModel, components.LocalLevel]):
        places.append(f"to the model, as in oem.{owner}({keyword}=...)")
    elif owner := _first_taking(keyword, [filters.SquareRootFilter, filters.LocalFilter, filters.BootstrapFilter]):
        places.append(f"to a filter, as in filter=lambda model: oem.{owner}(model, {keyword}=...)")
    if places:
        return f"Give it {', or '.join(places)}"
    similar = difflib.get_close_matches(keyword, known, 1, 0.7)
    return f"Did you mean {option(similar[0])}?" if similar else f"It takes {listed(known, len(known))}"


def _first_taking(keyword: str, classes: list[type]) -> str | None:
    return next((item.__name__ for item in classes if keyword in inspect.signature(item).parameters), None)


def refuse_loader(observations: Any, function: str) -> None:
    if isinstance(observations, DataLoader):
        raise TypeError(f"{function} takes no DataLoader. Pass each batch with its rows first: batch.transpose(0, 1)")


def refuse_beside_loader(**series: Any) -> None:
    """Refuse the arguments that have an entry for each row, since they cannot follow a loader's batches."""
    for name, value in series.items():
        if value is not None:
            raise ValueError(
                f"{option(name)} cannot be passed with a DataLoader. "
                "Let each batch be a dict that holds its own dt and inputs beside 'y'"
            )


def frozen_copy(model: StateSpaceModel) -> StateSpaceModel:
    """Return a copy whose Q and R count as given. A prior that was guessed from other records is dropped."""
    require_model(model)
    model = model._with_own_covariances()
    model.Q.has_value = model.R.has_value = True
    model._clear_guessed_prior()
    return model


def with_fitted_defaults(
    model: StateSpaceModel, filter: Any, members: int | None, outliers: Any
) -> tuple[Any, int | None, Any]:
    """Return `filter`, `members` and `outliers`. Those at their defaults take the values of the model's own fit."""
    if model._ending is None or callable(filter):
        return filter, members, outliers
    fitted = model._ending.options
    if filter in ("auto", fitted["filter"]):
        filter = fitted["filter"]
        members = fitted["members"] if members is None else members
    return filter, members, fitted["outliers"] if outliers is None else outliers


def normal_quantile(level: float) -> float:
    """Return the half-width, in standard deviations, of the Gaussian interval with this probability."""
    if not 0 < level < 1:
        raise ValueError(f"{option('level')} must be a probability between 0 and 1, such as 0.95, not {level}")
    return NormalDist().inv_cdf((1 + level) / 2)
