"""Calling a user's functions, and turning their faults into errors that name the model."""

import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import ModelError, PelError, SpecError, suggestion
from pelcli.models.registry import Registered, UserFunction
from pelcli.reading.table import Table
from pelcli.threads import printing_to_stderr


class UserColumns(Mapping[str, Floats]):
    """The table as read-only arrays. It notes which columns the model reads."""

    def __init__(self, table: Table):
        self._table = table
        self.used: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self.used:
            if name not in self._table.names:
                raise SpecError(
                    f"the model reads a column '{name}' that {self._table.source.name} lacks. "
                    f"{suggestion(name, self._table.names.all)}",
                    ("model", "kind"),
                )
            self.used[name] = self._table.numeric(name).view()
            self.used[name].flags.writeable = False
        return self.used[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._table.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.names.all)

    def __len__(self) -> int:
        return len(self._table.names.all)


class UserFunctions:
    """A registered model bound to data and options."""

    def __init__(self, registered: Registered, table: Table, options: Mapping[str, Any]):
        self.registered = registered
        self.columns = UserColumns(table)
        self.names: list[str] = []
        self._n_rows = table.n_rows
        self._options = options

    def moments(self, theta: Floats) -> Floats:
        """Return the (r, n) moments. The first call fixes their names."""
        returned = self._call(self.registered.moments, theta)
        if (
            isinstance(returned, np.ndarray)
            and returned.ndim == 2
            and len(returned) == self._n_rows
        ):
            returned = {f"m{index + 1}": column for index, column in enumerate(returned.T)}
        if not hasattr(returned, "items") or not len(returned):
            raise self._fault(
                f"returned {_describe(returned)}. It must return a dict from each moment's name "
                f"to its {self._n_rows:,} values, one a row"
            )
        named = {str(name): values for name, values in returned.items()}
        self.names = self.names or list(named)
        if list(named) != self.names:
            raise self._fault("returned other moments than before. Their names must not change")
        shape = (self._n_rows,)
        return np.array([self._array(named[name], shape, f"moment '{name}'") for name in named])

    def jacobian(self, theta: Floats, weights: Floats) -> Floats:
        assert self.registered.jacobian is not None
        returned = self._call(self.registered.jacobian, theta, weights.copy())
        return self._array(
            returned, (len(self.names), len(theta)), "Jacobian (moments x parameters)"
        )

    def _call(self, function: UserFunction, theta: Floats, *more: Floats) -> Any:
        named = dict(zip(self.registered.parameters, theta, strict=True))
        try:
            with np.errstate(all="ignore"), printing_to_stderr():
                return function(named, self.columns, *more, **self._options)
        except PelError:
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            place = f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""
            values = ", ".join(f"{name} = {value:.6g}" for name, value in list(named.items())[:6])
            raise self._fault(
                f"raised {error!r}{place} at {values}. Mend it, or check model.options"
            ) from error

    def _array(self, returned: Any, shape: tuple[int, ...], what: str) -> Floats:
        try:
            array = np.asarray(returned)
            if array.shape == shape and array.dtype.kind in "biuf":
                return array.astype(float)
        except ValueError:
            pass
        raise self._fault(
            f"returned {_describe(returned)} for its {what}, which must be real numbers of shape "
            f"{shape}"
        )

    def _fault(self, problem: str) -> ModelError:
        return ModelError(f"Model '{self.registered.name}' {problem}.")


def _describe(value: Any) -> str:
    shape = getattr(value, "shape", None)
    return f"a {type(value).__name__}" if shape is None else f"an array of shape {shape}"
