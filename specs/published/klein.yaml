# Klein's (1950) Model I of the United States, from the R package momentfit. Each equation trusts
# just enough instruments to identify it.
#   pel estimate specs/published/klein.yaml --data klein.csv
version: 1
data:
  time: YEAR
  derive: {P1: lag(P), X1: lag(X), trend: YEAR - 1931}
model:
  kind: system
  parameters: {c0: 0, c_profit: 0, c_lag: 0, c_wages: 0, i0: 0, i_profit: 0, i_lag: 0, i_capital: 0,
    w0: 0, w_output: 0, w_lag: 0, w_trend: 0}
  equations:
    - name: consumption
      residual: C - c0 - c_profit*P - c_lag*P1 - c_wages*(WP + WG)
      instruments: &exogenous [const, G, T, WG, trend, K1, P1, X1]
    - name: investment
      residual: I - i0 - i_profit*P - i_lag*P1 - i_capital*K1
      instruments: *exogenous
    - name: wages
      residual: WP - w0 - w_output*X - w_lag*X1 - w_trend*trend
      instruments: *exogenous
moments:
  valid: ["*:const", "*:G", "consumption:P1", "consumption:WG", "investment:P1", "investment:K1",
    "wages:X1", "wages:trend"]
  uncertain: rest
inference:
  targets: [w_output, c_wages, i_capital]
