# The designs shaped like applied work:
#   pel simulate specs/evidence/applied.yaml --out studies/applied
version: 1
design: applied
draws: 1000
seed: 1
