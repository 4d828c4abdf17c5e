# A model of your own. A plugin is Python code, and runs with all your rights: use only
# files that you trust.
version: 1
data: ../sample_data/linear.csv
model:
  kind: median_iv
  plugin: median_iv.py
  options: {bandwidth: 0.5} # keyword arguments for its function
moments:
  valid: [const, z1, z2, w1]
  uncertain: rest
