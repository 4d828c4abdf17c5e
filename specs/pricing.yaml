# A factor prices 25 simulated assets, all but the last three. Its price of risk b is 0.5.
version: 1
data: ../sample_data/pricing.csv
model:
  kind: system
  parameters: {b: 0}
  define: {m: "1 - b*f"} # the discount factor
  equations:
    - {name: "{asset}", residual: "m * {asset}", each: {asset: ["r_*"]}}
moments:
  valid: [r_1]
  uncertain: rest
