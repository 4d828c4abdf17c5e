# Dynamic panels: all moments valid; both families invalid; the level moments slightly invalid; and
# more moments than units.
#   pel simulate specs/evidence/dynamic.yaml --out studies/dynamic
version: 1
design:
  - dynamic
  - {kind: dynamic, start: 0.3, feedback: 0.4}
  - {kind: dynamic, start: 0.85}
  - {kind: dynamic, n: 80, periods: 10}
draws: 500
seed: 2
