# The other designs on the evidence page: 300 penalized controls, the same fit given the five
# that matter, and 100 clusters of 10 strongly correlated rows.
#   pel simulate specs/evidence/more.yaml --out studies/more
version: 1
design:
  - {n: 200, instruments: 31, invalid: 5, penalized_controls: 300}
  - {n: 200, instruments: 31, invalid: 5, penalized_controls: 300, known_controls: true}
  - {n: 1000, instruments: 31, invalid: 5, cluster_size: 10, cluster_correlation: 0.7}
draws: 500
seed: 1
inference: {targets: [x]}
