# Permanent and transitory shocks to wages, from the covariances of their growth. The panel is that
# of Ziliak (1997), from the R package plm. Each man is one row, and lags reach his earlier years.
#   pel estimate specs/published/wage_covariances.yaml --data labor_supply.csv
version: 1
data:
  unit: id
  time: year
  where: year == 1988
model:
  kind: system
  parameters: {permanent: 0.01, transitory: 0.01}
  define: {growth: "diff(lnwg) - mean(diff(lnwg), year)"}
  equations:
    - name: "lags_{s}_{t}"
      residual: >-
        lag(growth, {s}) * lag(growth, {t})
        - (permanent + 2*transitory) * ({s} == {t}) + transitory * ({t} == {s} - 1)
      each: {s: {from: 0, to: 8}, t: {from: 0, to: 8}}
      when: "{s} >= {t}"
moments:
  valid: [lags_8_8, lags_8_7] # the first year's variance, and its covariance with the next
  uncertain: rest
inference:
  targets: [permanent]
