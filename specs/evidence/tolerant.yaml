# The tolerant set in the paper's designs, at its hardest, and among judges with none trusted:
#   pel simulate specs/evidence/tolerant.yaml --out studies/tolerant
version: 1
design:
  - {n: 100, instruments: 120, invalid: 6}
  - {n: 200, instruments: 100, invalid: 6}
  - {n: 200, instruments: 240, invalid: 12}
  - {kind: panel, n: 200, moments: 120, invalid: 12}
  - stress
  - {kind: strongest_invalid, violation: 0.05}
  - {kind: strongest_invalid, violation: 0.11}
  - {kind: same_direction, invalid: 4, violation: 0.05}
  - {kind: same_direction, invalid: 30, violation: 0.04}
  - {kind: common_factor, invalid: 20}
  - {kind: rare_judges, trusted: false}
  - {kind: rare_judges, trusted: false, invalid: 4}
  - {kind: judges, trusted: false, instruments: 200, n: 2000}
  - few
  - like_card
  - {kind: few, instruments: 5, invalid: 3, violation: 0.126}
  - examiners
  - two_courts
  - caseloads
  - stacked
draws: 500
seed: 1
