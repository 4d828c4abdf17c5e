# A dynamic panel of simulated firms. The persistence of sales is 0.5, and the effect of adverts 0.3.
version: 1
data:
  path: ../sample_data/firms.csv
  unit: firm
  time: quarter
model:
  kind: dynamic_panel
  outcome: sales
  lags: 1
  predetermined: [adverts]
