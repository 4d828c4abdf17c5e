"""Users' own models: the `register` decorator, plugin files and entry points."""

import runpy
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from pelcli.errors import ModelError, PelError, SpecError, suggestion
from pelcli.spec.models import BUILT_IN_KINDS, Parameter, ParameterSettings

ENTRY_POINT_GROUP = "pelcli.models"
UserFunction = Callable[..., Any]


@dataclass(frozen=True)
class Registered:
    """A user's model as it was registered."""

    name: str
    moments: UserFunction
    jacobian: UserFunction | None
    parameters: dict[str, Parameter]

    @property
    def summary(self) -> str:
        return (self.moments.__doc__ or "").strip().partition("\n")[0]


_REGISTERED: dict[str, Registered] = {}
# Loading a plugin changes the registry and sys.modules, which a Dask worker's threads share.
_LOADING = threading.RLock()


def register(
    name: str,
    *,
    parameters: Mapping[str, Any] | Iterable[str],
    jacobian: UserFunction | None = None,
) -> Callable[[UserFunction], UserFunction]:
    """Register `moments(theta, data, **options)` as the model `name`.

    `theta` maps each parameter to a number, and `data` each column to an array. The function
    returns a mapping from each moment's name to its value in every row.

    `parameters` lists the parameters' names, or maps each to a starting value or to settings
    as in a spec. `jacobian(theta, data, weights, **options)` returns the moments x parameters
    array Σ_i weights_i ∇g_i; without it, derivatives come from finite differences.
    """
    if not isinstance(name, str) or name in BUILT_IN_KINDS:
        raise ModelError(
            f"Cannot register {name!r}. Give a new name, as in "
            '@pelcli.register("my_model", parameters={"beta": 0}).'
        )
    try:
        given = parameters if isinstance(parameters, Mapping) else dict.fromkeys(parameters)
        settings = TypeAdapter(ParameterSettings).validate_python(given)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise ModelError(f"Model '{name}', parameters.{where}: {first['msg']}") from None
    if not settings:
        raise ModelError(f"Model '{name}' has no parameters. List them in `parameters`.")

    def decorate(moments: UserFunction) -> UserFunction:
        _REGISTERED[name] = Registered(name, moments, jacobian, settings)
        return moments

    return decorate


def run_plugin(path: str) -> None:
    """Run a Python file for the models that it registers."""
    key = ("model", "plugin")
    if not Path(path).is_file():
        raise SpecError(f"there is no file {path}. The path is relative to the spec.", key)
    try:
        runpy.run_path(path, run_name="pelcli_plugin")
    except PelError:
        raise
    except (Exception, SystemExit) as error:
        raise ModelError(f"the plugin {path} failed to load: {error!r}. Mend it.", key) from error


def _load_entry_points(name: str | None = None) -> None:
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        if name in (None, entry.name):
            try:
                entry.load()
            except Exception as error:
                raise ModelError(
                    f"The installed model '{entry.name}' ({entry.value}) failed to load: "
                    f"{error!r}. Mend or uninstall its package."
                ) from error


def find_model(name: str, plugin: str | None) -> Registered:
    """Find a model in the plugin file, else among those registered or installed."""
    with _LOADING:
        return _found(name, plugin)


def _found(name: str, plugin: str | None) -> Registered:
    if plugin:
        _REGISTERED.pop(name, None)
        run_plugin(plugin)
    elif name not in _REGISTERED:
        _load_entry_points(name)
    if name not in _REGISTERED:
        installed = entry_points(group=ENTRY_POINT_GROUP).names
        nearest = suggestion(name, [*BUILT_IN_KINDS, *_REGISTERED, *installed])
        where = f"{plugin} registers no" if plugin else "there is no"
        raise SpecError(
            f"{where} model '{name}'. {nearest} A model of your own is defined in the file "
            "that model.plugin names.",
            ("model", "kind"),
        )
    return _REGISTERED[name]


def list_models() -> list[dict[str, str]]:
    """Describe every model that a spec can name."""
    _load_entry_points()
    built_in = [(name, "built in", section.__doc__) for name, section in BUILT_IN_KINDS.items()]
    own = [(name, "plugin", model.summary) for name, model in _REGISTERED.items()]
    return [
        {"kind": kind, "source": source, "description": description or ""}
        for kind, source, description in built_in + own
    ]
