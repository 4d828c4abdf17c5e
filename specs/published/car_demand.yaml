# Logit demand for cars: Berry, Levinsohn and Pakes (1995). The data are not included; they are
# BLP in the R package hdm.
#   pel estimate specs/published/car_demand.yaml --data blp_cars.parquet
version: 1
model:
  outcome: y # log share, less that of the outside good
  endogenous: [price]
  controls: [hpwt, air, mpd, space]
  absorb: [cdid] # market
instruments:
  valid: ["sum_other_*"] # characteristics of the firm's other cars
  uncertain: ["sum_rival_*", "aug*"] # rivals' cars, and sums of powers and products
inference:
  cluster: firm_id
