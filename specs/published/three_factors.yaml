# Fama and French's three factors as a discount factor, on 30 portfolios. The monthly excess returns
# are Kenneth French's, from the Python package linearmodels.
#   pel estimate specs/published/three_factors.yaml --data french.parquet
version: 1
model:
  kind: system
  parameters: {b_market: 0, b_size: 0, b_value: 0}
  define: {m: "1 - b_market*MktRF - b_size*SMB - b_value*HML"}
  equations:
    - {name: "{factor}", residual: "m * {factor}", each: {factor: [MktRF, SMB, HML]}}
    - name: "{portfolio}"
      residual: "m * {portfolio}"
      each:
        portfolio:
          [NoDur, Durbl, Manuf, Enrgy, Chems, BusEq, Telcm, Utils, Shops, Hlth, Money, Other, "S?V?", "S?M?"]
moments:
  valid: [MktRF, SMB, HML]
  uncertain: rest
