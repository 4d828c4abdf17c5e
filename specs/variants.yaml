# Published estimates for 60 simulated variants. The effect is 0.3, and v53 to v60 are invalid.
version: 1
data: ../sample_data/variants.csv
model:
  kind: summary_iv
