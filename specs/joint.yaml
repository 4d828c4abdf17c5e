# Joint regions, EL-ratio intervals, sensitivity to ζ, and subsamples for `pel stability`.
version: 1
data: ../sample_data/linear.csv
model:
  outcome: y
  endogenous: [x]
  controls: [z1, z2]
instruments:
  valid: [w1]
  uncertain: ["w2_*", "w3_*"]
inference:
  levels: [0.95, 0.9]
  zeta: [0.08, 0.04, 0.16, 0.32] # the first gives the headline
  targets: [x, z1, z2, "xi[w3_1]"] # xi[m] is the violation of moment m
  joint:
    - [z1, z2]
    - [x] # a set of one gives an EL-ratio interval
  hypothesis: {z1: 0.5, z2: 0.5} # tested values; the default is zero
stability:
  draws: 50
  sizes: [0.9, 0.7]
