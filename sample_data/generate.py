"""Draw the sample data sets again: python sample_data/generate.py [FOLDER]."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from pelcli.spec.designs import LinearDesign
from pelcli.studies.designs import draw

SEED = 1


def samples() -> dict[str, pd.DataFrame]:
    designs = {
        "linear": LinearDesign(n=500, instruments=30, invalid=5),
        "many_instruments": LinearDesign(n=200, instruments=240, invalid=12),
    }
    return {name: draw(each, np.random.default_rng(SEED)).data for name, each in designs.items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, data in samples().items():
        data.to_csv(folder / f"{name}.csv", index=False, float_format="%.4f", lineterminator="\n")
