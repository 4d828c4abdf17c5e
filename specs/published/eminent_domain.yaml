# Takings law and house prices outside cities: Belloni, Chen, Chernozhukov and Hansen (2012). The
# data are not included; they are EminentDomain in the R package hdm.
#   pel estimate specs/published/eminent_domain.yaml --data eminent_domain.parquet
version: 1
model:
  outcome: y
  endogenous: [d] # rulings for the plaintiff
  controls: ["x*"] # nearly collinear, so they are projected out
instruments:
  valid: [z41]
  uncertain: ["z*"] # the other traits of the randomly drawn judges
