# The paper's nonlinear panel: 100 individuals, 120 moments. The truth is beta1 = 0.5 and
# beta2 = -2, and the mean shifts in the last 13 periods (y_108 to y_120).
version: 1
data: ../sample_data/panel.csv
model:
  kind: panel_decay
  periods: ["y_*"] # the first is j = 0; every later period gives one moment
moments:
  valid: [y_1, y_2, y_3, y_4, y_5]
  uncertain: rest
