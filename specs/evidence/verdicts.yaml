# How often a valid instrument is called invalid, with 5, 30 and 200 of them, and two traps:
#   pel simulate specs/evidence/verdicts.yaml --out studies/verdicts
version: 1
design:
  - {n: 500, instruments: 6, invalid: 0}
  - {n: 500, instruments: 31, invalid: 0}
  - {n: 500, instruments: 201, invalid: 0}
  - {n: 500, instruments: 6, invalid: 0, cluster_size: 10}
  - {n: 500, instruments: 31, invalid: 0, cluster_size: 10}
  - {n: 500, instruments: 201, invalid: 0, cluster_size: 10}
  - borderline
  - missing_score
draws: 1000
seed: 1
inference: {targets: [x]}
