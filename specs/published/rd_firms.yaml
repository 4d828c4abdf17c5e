# A production function: Blundell and Bond (2000), from the R package pder.
#   pel estimate specs/published/rd_firms.yaml --data rd_firms.parquet
version: 1
data:
  unit: id
  time: year
  derive: {n_lag1: "lag(n)", k_lag1: "lag(k)"}
model:
  kind: dynamic_panel
  outcome: y
  lags: 1
  endogenous: [n, n_lag1, k, k_lag1]
  time_effects: true
  gmm_steps: 1
