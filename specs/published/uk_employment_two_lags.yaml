# The firms of uk_employment.yaml, with Arellano and Bond's two lags and exogenous regressors. The
# valid moments are too weak here for PPEL, which is withheld:
#   pel estimate specs/published/uk_employment_two_lags.yaml --data empluk.csv
version: 1
data:
  unit: firm
  time: year
  derive:
    n: "log(emp)"
    w: "log(wage)"
    k: "log(capital)"
    ys: "log(output)"
    w_lag1: "lag(w)"
    ys_lag1: "lag(ys)"
model:
  kind: dynamic_panel
  outcome: n
  lags: 2
  controls: [w, w_lag1, k, ys, ys_lag1]
  time_effects: true
