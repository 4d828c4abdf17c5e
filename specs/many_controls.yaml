# More controls (300) than rows (200). Only c_1 to c_5 matter, each with coefficient 0.5.
version: 1
data: ../sample_data/many_controls.csv
model:
  outcome: y
  endogenous: [x]
  controls: [z1, z2] # never penalized
  penalized_controls: ["c_*"]
instruments:
  valid: [w1]
  uncertain: ["w2_*", "w3_*"]
inference:
  targets: [x, c_1, c_300] # a coefficient shrunk to zero gets an interval too
