# The coverage of joint regions, and of the interval for a violation ξ that is not zero.
#   pel simulate specs/evidence/regions.yaml --out studies/regions
version: 1
design:
  - {n: 200, instruments: 100, invalid: 6, severity: weak}
  - {n: 200, instruments: 100, invalid: 6, severity: moderate}
  - {n: 200, instruments: 100, invalid: 6, severity: strong}
draws: 500
seed: 1
inference:
  targets: ["xi[w3_1]", "xi[w3_6]"]
  joint: [[z1, z2], ["xi[w3_1]"], ["xi[w3_6]"]]
