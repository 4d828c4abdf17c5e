"""The estimators as they are shown: their order, their labels, and their caveats."""

LABELS = {
    "ppel": "PPEL",
    "refit": "Refit",
    "2sls": "2SLS",
    "el": "EL",
    "pel": "PEL",
    "db_pel": "DB-PEL",
    "ols": "OLS",
    "oracle": "Oracle",
    "ppel_wald": "Wald region",
    "ppel_el_ratio": "EL-ratio region",
}

_TOO_NARROW = (
    "PEL and DB-PEL intervals are too narrow: in the paper's linear designs a nominal 95% "
    "covers 77 to 88%. Report PPEL's."
)
CAVEATS = {
    "refit": (
        "The refit has simulation evidence but no proof, and under-covers when many instruments "
        "are invalid by too little to detect."
    ),
    "pel": _TOO_NARROW,
    "db_pel": _TOO_NARROW,
}
