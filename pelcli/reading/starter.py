"""A commented spec to start from, for `pel init`."""

import json
import re
import textwrap
from collections import Counter
from contextlib import suppress

import numpy as np

from pelcli.errors import DataError, counted, name_list
from pelcli.reading.table import Table
from pelcli.spec.schema import Data

_TEMPLATE = """\
# A starter spec. The roles below only follow the order of the columns: replace them with
# your own, then run `pel check` and `pel estimate` on this file.
{inventory}
version: 1
data:
{data}
  # where: "age >= 25 and not missing(wage)"
  # derive: {{log_wage: "log(wage)"}}
model:
  outcome: {outcome}
  endogenous: [{endogenous}]
  controls: [] # exogenous regressors; a constant is added
  categorical: [] # the controls and instruments that are categories
instruments:
  valid: [{valid}] # the few that you trust: everything rests on them
  uncertain: # the ones to test; patterns such as "w_*" work too
    [{uncertain}]
inference:
  levels: [0.95]
  # cluster: firm
  # weights: weight
"""

_TWOSAMPLEMR = ("beta.exposure", "se.exposure", "beta.outcome", "se.outcome")
_SUMMARY_TEMPLATE = """\
# A starter spec for {count} in TwoSampleMR's columns. They must be harmonized and
# independent. Run `pel check` and `pel estimate` on this file.
version: 1
data:
{data}
  # where: "`pval.exposure` < 5e-8"
model:
  kind: summary_iv
  {name}name: SNP
  outcome: {{estimate: beta.outcome, std_error: se.outcome}}
  endogenous:
    exposure: {{estimate: beta.exposure, std_error: se.exposure}}
  error_correlation: 0 # not zero where the two samples overlap
inference:
  levels: [0.95]
  # max_invalid: "20%" # how many variants may act on the outcome by another path
"""


def starter_spec(table: Table, options: Data) -> str:
    given = options.model_dump(exclude_defaults=True)
    data = "\n".join(
        f"  {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in given.items()
    )
    if all(each in table.names for each in _TWOSAMPLEMR):
        comment = "" if "SNP" in table.names else "# "
        return _SUMMARY_TEMPLATE.format(
            count=counted(table.n_rows, "variant"), data=data, name=comment
        )
    counts = Counter(table.names.all)
    names = [name for name in table.names.all if name and counts[name] == 1]
    table.load(names)
    usable = [name for name in names if name != "const" and _varies(table, name)]
    if len(usable) < 3:
        raise DataError(
            f"{table.source.name} has {counted(len(usable), 'numeric column')} that vary, and an "
            "IV model needs three. If it has more, say how to read it with --set "
            "data.separator=, data.decimal=, data.missing= or data.header_row=."
        )
    inventory = f"The file has {counted(table.n_rows, 'row')} and {counted(len(counts), 'column')}."
    is_usable = set(usable)
    if others := [name for name in names if name not in is_usable]:
        inventory += (
            f" Text, constant or mostly missing: {name_list(map(_quoted, others), most=30)}."
        )
    outcome, endogenous, valid, *uncertain = map(_quoted, usable)
    lines = [", ".join(uncertain[at : at + 6]) for at in range(0, len(uncertain), 6)]
    return _TEMPLATE.format(
        inventory=textwrap.fill(inventory, 96, initial_indent="# ", subsequent_indent="# "),
        data=data,
        outcome=outcome,
        endogenous=endogenous,
        valid=valid,
        uncertain=",\n     ".join(lines),
    )


def _varies(table: Table, name: str) -> bool:
    with suppress(DataError):
        values = table.numeric(name)
        known = values[~np.isnan(values)]
        return bool(2 * len(known) > len(values) and known.min() < known.max())
    return False


def _quoted(name: str) -> str:
    plain = re.fullmatch(r"[A-Za-z_]\w*", name) and name.lower() not in (
        "null",
        "true",
        "false",
        "yes",
        "no",
        "on",
        "off",
    )
    return name if plain else json.dumps(name, ensure_ascii=not name.isprintable())
