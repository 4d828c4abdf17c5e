"""Build the 56-country table from Acemoglu, Johnson and Robinson's (2001) two Stata files.

python sample_data/build_colonial_origins.py maketable7.dta maketable8.dta ajr56.csv
"""

import sys

import pandas as pd

FROM_TABLE_7 = [
    "logpgp95",
    "avexpr",
    "lat_abst",
    "logem4",
    "malfal94",
    "yellow",
    "leb95",
    "imr95",
    "meantemp",
    "lt100km",
]
FROM_TABLE_8 = ["euro1900", "democ1", "cons1", "democ00a", "cons00a"]


def build(table_7: str, table_8: str) -> pd.DataFrame:
    health = pd.read_stata(table_7).query("baseco == 1")[["shortnam", *FROM_TABLE_7]]
    institutions = pd.read_stata(table_8)[["shortnam", *FROM_TABLE_8]]
    complete = health.merge(institutions, on="shortnam", validate="one_to_one").dropna()
    # 57 countries are complete, and the PEL paper uses 56 that it does not list. Leaving out
    # Vietnam comes closest to its printed estimates.
    return complete[complete["shortnam"] != "VNM"]


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    build(sys.argv[1], sys.argv[2]).to_csv(sys.argv[3], index=False)
