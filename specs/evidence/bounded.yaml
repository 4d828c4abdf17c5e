# Every one of 40 instruments moves the outcome by exactly the bound, all in one direction:
#   pel simulate specs/evidence/bounded.yaml --out studies/bounded
version: 1
design: {kind: same_direction, invalid: 40, violation: 0.03}
draws: 500
seed: 1
inference: {targets: [x], max_invalid: [0, 4], max_violation: 0.03}
