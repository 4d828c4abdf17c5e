"""Users' own models: the `register` decorator, plugin files and entry points."""

import runpy
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from pelcli.errors import ModelError, PelError, SpecError, suggestion
from pelcli.spec.faults import explained
from pelcli.spec.models import BUILT_IN_KINDS, SHARED_KINDS, Parameter, ParameterSettings
from pelcli.threads import printing_to_stderr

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


Registry = dict[str, Registered]
# The caller's own models. What a plugin or an installed package registers is kept apart.
_REGISTERED: Registry = {}
_INSTALLED: Registry = {}
_RECEIVING: ContextVar[Registry] = ContextVar("receiving", default=_REGISTERED)
# Loading a plugin changes sys.modules, which a Dask worker's threads share.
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
    if not isinstance(name, str) or name in BUILT_IN_KINDS.keys() - SHARED_KINDS:
        raise ModelError(
            f"Cannot register {name!r}. Give a new name, as in "
            '@pelcli.register("my_model", parameters={"beta": 0}).'
        )
    try:
        given = parameters if isinstance(parameters, Mapping) else dict.fromkeys(parameters)
        settings = TypeAdapter(ParameterSettings).validate_python(given)
    except ValidationError as error:
        key, message = explained(error.errors()[0])
        where = ".".join(map(str, ("parameters", *key)))
        raise ModelError(f"Model '{name}', {where}: {message}") from None
    if not settings:
        raise ModelError(f"Model '{name}' has no parameters. List them in `parameters`.")

    def decorate(moments: UserFunction) -> UserFunction:
        _RECEIVING.get()[name] = Registered(name, moments, jacobian, settings)
        return moments

    return decorate


@contextmanager
def _registering_in(registry: Registry) -> Iterator[None]:
    with _LOADING, printing_to_stderr():
        token = _RECEIVING.set(registry)
        try:
            yield
        finally:
            _RECEIVING.reset(token)


def _plugin_models(path: str) -> Registry:
    """Run a Python file, and return the models that it registers."""
    key = ("model", "plugin")
    if not Path(path).is_file():
        raise SpecError(f"there is no file {path}. The path is relative to the spec.", key)
    found: Registry = {}
    try:
        with _registering_in(found):
            runpy.run_path(path, run_name="pelcli_plugin")
    except PelError:
        raise
    except (Exception, SystemExit) as error:
        raise ModelError(f"the plugin {path} failed to load: {error!r}. Mend it.", key) from error
    return found


def _known_models(name: str | None = None) -> Registry:
    """Return the caller's models, and the installed one of this name or else all of those."""
    for entry in () if name in _REGISTERED else entry_points(group=ENTRY_POINT_GROUP):
        if name in (None, entry.name):
            try:
                with _registering_in(_INSTALLED):
                    entry.load()
            except Exception as error:
                raise ModelError(
                    f"The installed model '{entry.name}' ({entry.value}) failed to load: "
                    f"{error!r}. Mend or uninstall its package."
                ) from error
    return _INSTALLED | _REGISTERED


def find_model(name: str, plugin: str | None) -> Registered:
    """Find a model in the plugin file, else among those registered or installed."""
    models = _plugin_models(plugin) if plugin else _known_models(name)
    if name not in models and name == "system" and not plugin:
        raise SpecError("a system needs the key 'equations'. Add it.", ("model",))
    if name not in models:
        installed = entry_points(group=ENTRY_POINT_GROUP).names
        nearest = suggestion(name, [*BUILT_IN_KINDS, *models, *installed])
        where = f"{plugin} registers no" if plugin else "there is no"
        raise SpecError(
            f"{where} model '{name}'. {nearest} A model of your own is defined in the file "
            "that model.plugin names.",
            ("model", "kind"),
        )
    return models[name]


def list_models(plugins: Iterable[str] = ()) -> list[dict[str, str]]:
    """Describe every model that a spec can name."""
    models = _known_models()
    for path in plugins:
        models |= _plugin_models(path)
    built_in = [(name, "built in", section.__doc__) for name, section in BUILT_IN_KINDS.items()]
    own = [(name, "plugin", model.summary) for name, model in models.items()]
    return [
        {"kind": kind, "source": source, "description": description or ""}
        for kind, source, description in built_in + own
    ]
