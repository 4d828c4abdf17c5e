"""Time the whole fit on the sample with 200 rows and 240 instruments."""

import timeit
from pathlib import Path

import pelcli

if __name__ == "__main__":
    spec = Path(__file__).parent.parent / "specs" / "many_instruments.yaml"
    seconds = min(timeit.repeat(lambda: pelcli.estimate(spec), number=1, repeat=7))
    print(f"whole fit, 200 x 240: {seconds:.3f} s")
