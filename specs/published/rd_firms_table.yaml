# Blundell and Bond's table, with instruments from t - 2 and from t - 3, and PPEL beside them.
#   pel table specs/published/rd_firms_table.yaml --data rd_firms.parquet --format latex
spec: rd_firms.yaml
columns:
  - {label: Diff. t-2, method: difference_gmm}
  - {label: Diff. t-3, method: difference_gmm, set: {model.min_lag: 3}}
  - {label: System t-2, method: system_gmm}
  - {label: System t-3, method: system_gmm, set: {model.min_lag: 3}}
  - {label: PPEL t-3, method: ppel, set: {model.min_lag: 3}}
rows: {y_lag1: "Output, lagged", n: Labour, n_lag1: "Labour, lagged", k: Capital, k_lag1: "Capital, lagged"}
stars: true
