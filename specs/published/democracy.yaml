# Income and democracy: Acemoglu, Johnson, Robinson and Yared (2008), from the R package pder.
#   pel estimate specs/published/democracy.yaml --data democracy.parquet
version: 1
data:
  unit: country
  time: year # spans such as 1960-1964
  derive: {income_lag1: "lag(income)", income_lag2: "lag(income, 2)"}
model:
  kind: dynamic_panel
  outcome: democracy
  lags: 1
  endogenous: [income_lag1]
  instruments: [income_lag2]
  max_lag: {income_lag1: 0} # the change in income's second lag is its only instrument
  equations: sample == 1 # earlier rows still supply instruments
  time_effects: true
  gmm_steps: 1
