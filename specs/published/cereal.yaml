# Nested logit demand for cereal, from raw market shares: Nevo (2000), from the Python package pyblp.
#   pel estimate specs/published/cereal.yaml --data nevo_cereal.parquet
version: 1
model:
  kind: system
  parameters: {price: 0, nesting: 0}
  define:
    utility: log(shares) - log(1 - total(shares, market_ids))
    within: log(shares / total(shares, market_ids, mushy))
    products: count(market_ids, mushy)
  equations:
    - name: demand
      residual: utility - price*prices - nesting*within
      instruments: ["demand_instruments*", products]
moments:
  valid: [demand]
