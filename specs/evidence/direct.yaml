# Direct effects, with and without a trusted instrument, and families of moments:
#   pel simulate specs/evidence/direct.yaml --out studies/direct
version: 1
design:
  - chain
  - {kind: chain_s1, n: 500}
  - {kind: chain_ciiv, meaning: confounded} # the wrong meaning, which should be pointed out
  - {kind: chain_s1, trusted: false}
  - {kind: chain_s2, trusted: false}
  - {kind: chain_ciiv, trusted: false}
  - {kind: chain_s1, n: 500, trusted: false}
  - {kind: faint_family, families: true}
  - {kind: same_direction, n: 200, instruments: 5, invalid: 0, families: true}
  - {kind: same_direction, n: 200, instruments: 50, invalid: 0, families: true}
  - {kind: same_direction, n: 100, instruments: 200, invalid: 0, families: true}
draws: 500
seed: 1
inference: {targets: [x]}
