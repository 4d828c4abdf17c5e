"""R objects with any attributes, written by the rdata package, so that the tests need no R."""

from dataclasses import dataclass, field

import numpy as np
import rdata
from rdata.conversion.to_r import DEFAULT_CLASS_MAP


@dataclass
class Vector:
    """An array is an atomic vector, and a list is a list."""

    values: object
    attributes: dict = field(default_factory=dict)


def vector(values, *classes, **attributes):
    return Vector(values, attributes | ({"class": np.array(classes)} if classes else {}))


def frame(names, columns, n_rows):
    rows = np.ma.masked_array([0, -n_rows], [True, False], dtype=np.int32)
    return vector(list(columns), "data.frame", names=np.array(names), **{"row.names": rows})


def _construct(given, converter):
    built = converter.convert_to_r_object(given.values)
    if given.attributes:
        built.attributes = converter.convert_to_r_attributes(given.attributes)
        built.info.attributes = True
        built.info.object = "class" in given.attributes
    return built


def save(path, item, **options):
    """Save one object as saveRDS does, or a dict of them as save does."""
    write = rdata.write_rda if isinstance(item, dict) else rdata.write_rds
    write(path, item, constructor_dict=DEFAULT_CLASS_MAP | {Vector: _construct}, **options)
    return path
