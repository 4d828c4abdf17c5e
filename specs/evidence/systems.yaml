# Three systems of equations:
#   pel simulate specs/evidence/systems.yaml --out studies/systems
version: 1
design: [earnings, pricing, markets]
draws: 2000
seed: 1
