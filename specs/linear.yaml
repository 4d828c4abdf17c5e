# Linear IV with one trusted instrument and 29 doubtful ones.
# The data are simulated: every coefficient is 0.5, w2_* are valid and w3_* are not.
version: 1
data: ../sample_data/linear.csv # relative to this file
model:
  outcome: y
  endogenous: [x]
  controls: [z1, z2] # always their own instruments
instruments:
  valid: [w1] # everything rests on these
  uncertain: ["w2_*", "w3_*"] # names or patterns

# The rest shows the defaults, and can be left out.
penalty:
  auxiliary: scad # P1, on each moment's violation ξ: scad, mcp or l1
  multiplier: l1 # P2, on its multiplier λ
tuning:
  pi: auto # or a number, a list, or {from: 0.01, to: 0.1, count: 8}
  nu: auto
  standardize: true # so that the columns' units do not matter
inference:
  levels: [0.95]
