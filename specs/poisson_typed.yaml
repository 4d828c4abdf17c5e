# The model of poisson.yaml, with its residual typed out.
version: 1
data: ../sample_data/counts.csv
model:
  kind: nonlinear_iv
  residual: "visits * exp(-(const + effect * x + c1 * z1)) - 1"
  parameters: {effect: 0, c1: 0, const: 1}
instruments:
  valid: [w1, z1]
  uncertain: ["w2_*", w3_1]
