"""Run pel and its peers side by side: python benchmarks/run.py [CASE ...]."""

import sys

from cases import CASES, AbsentError

if __name__ == "__main__":
    by_name = {case.__name__: case for case in CASES}
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"The cases are {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(by_name[name].__doc__)
        try:
            for what, figure in by_name[name]():
                print(f"  {what:<45}{figure}", flush=True)
        except AbsentError as reason:
            print(f"  skipped: {reason}")
