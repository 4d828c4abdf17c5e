# Arellano and Bond's (1991) panel of 140 UK firms, EmplUK in the R package plm. Wages and capital
# are endogenous, as in Blundell and Bond (1998):
#   pel estimate specs/published/uk_employment.yaml --data empluk.csv
version: 1
data:
  unit: firm
  time: year
  derive:
    n: "log(emp)"
    w: "log(wage)"
    k: "log(capital)"
    w_lag1: "lag(w)"
    k_lag1: "lag(k)"
model:
  kind: dynamic_panel
  outcome: n
  lags: 1
  endogenous: [w, w_lag1, k, k_lag1]
  time_effects: true
