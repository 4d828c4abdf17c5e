# More instruments (240) than rows (200), from the paper's design.
# Every coefficient is 0.5, and the 12 instruments w3_* are invalid.
version: 1
data: ../sample_data/many_instruments.csv
model:
  outcome: y
  endogenous: [x]
  controls: [z1, z2]
instruments:
  valid: [w1]
  uncertain: ["w2_*", "w3_*"]
