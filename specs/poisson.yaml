# Counts with an exponential mean. The slopes are 0.5 and 0.25, and w3_1 is invalid.
version: 1
data: ../sample_data/counts.csv
model:
  kind: poisson_iv
  error: multiplicative # y exp(-x'θ) - 1, which allows for omitted variables; or additive
  outcome: visits
  endogenous: [x]
  controls: [z1]
instruments:
  valid: [w1]
  uncertain: ["w2_*", w3_1]
