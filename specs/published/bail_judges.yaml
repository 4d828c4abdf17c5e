# The effect of pretrial detention on a guilty verdict: Stevenson (2018), from the R package jive.
# Eight judges are the only instruments, and none is trusted.
#   pel estimate specs/published/bail_judges.yaml --data bail_judges.parquet
version: 1
model:
  outcome: guilt
  endogenous: [jail3]
  controls: [black, white]
  categorical: [judge_pre]
  absorb: [bailDate]
instruments:
  uncertain: [judge_pre]
inference:
  cluster: bailDate
  max_invalid: [1, 0] # the first is the headline
