# Simulated cases: detention raises the chance of conviction by 0.2, and judge 7 is invalid.
version: 1
data: ../sample_data/judges.csv
model:
  outcome: convicted
  endogenous: [detained]
  categorical: [judge]
  absorb: [week]
instruments:
  uncertain: [judge]
inference:
  max_invalid: [2, 0, 1, 4]
