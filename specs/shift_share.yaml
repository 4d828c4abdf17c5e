# Simulated regions: the effect is 0.5, and share_3 is invalid.
version: 1
data: ../sample_data/shift_share.csv
model:
  outcome: wage
  endogenous: [employment]
instruments:
  valid: [bartik]
  uncertain: ["share_*"]
inference:
  cluster: state
