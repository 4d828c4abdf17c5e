# What a patent does for a start-up: Farre-Mensa, Hegde and Ljungqvist (2020). The data are not
# included; they are fhl in the R package ManyIV.
#   pel estimate specs/published/patent_examiners.yaml --data patent_examiners.parquet
version: 1
model:
  outcome: ln_total_patents_appl # later applications
  endogenous: [dallowed] # the first application was granted
  absorb: [ind_year] # art unit by year
  categorical: [examiner]
instruments:
  valid: [lenience] # the examiner's record on other applications
  uncertain: [examiner] # a dummy for each of 5,915
inference:
  cluster: gau # art unit
