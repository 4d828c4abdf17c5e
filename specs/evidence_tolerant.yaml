# The tolerant set at its hardest, and without a trusted instrument among many weak ones:
#   pel simulate specs/evidence_tolerant.yaml --out studies/tolerant
version: 1
design:
  - {kind: strongest_invalid, violation: 0.05}
  - {kind: strongest_invalid, violation: 0.11}
  - {kind: same_direction, invalid: 4, violation: 0.05}
  - {kind: same_direction, invalid: 30, violation: 0.04}
  - {kind: common_factor, invalid: 20}
  - {kind: judges, trusted: false}
draws: 1000
seed: 1
inference: {targets: [x]}
