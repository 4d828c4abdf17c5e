"""Penalized empirical likelihood: cull invalid moments, estimate, and give intervals.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pelcli.errors import DataError, FitError, ModelError, OutputError, PelError, SpecError
from pelcli.version import __version__

if TYPE_CHECKING:
    from pelcli.api import estimate, select
    from pelcli.models.registry import register
    from pelcli.results.result import Result, load

__all__ = [
    "DataError",
    "FitError",
    "ModelError",
    "OutputError",
    "PelError",
    "Result",
    "SpecError",
    "__version__",
    "estimate",
    "load",
    "register",
    "select",
]

# Imported on first use, so that `pel --help` does not wait for numpy.
_HOMES = {
    "estimate": "pelcli.api",
    "select": "pelcli.api",
    "register": "pelcli.models.registry",
    "Result": "pelcli.results.result",
    "load": "pelcli.results.result",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pelcli' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
