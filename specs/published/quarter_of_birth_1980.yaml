# The return to schooling: Angrist and Krueger (1991), on the 1980 census. The data are not
# included; they are ak80 in the R package ManyIV.
#   pel estimate specs/published/quarter_of_birth_1980.yaml --data ak80.parquet
version: 1
model:
  outcome: lwage
  endogenous: [education]
  absorb: [yob, sob] # year and state of birth
  categorical: [qob, yob, sob]
instruments:
  valid: [qob] # quarter of birth
  uncertain: [{interact: [qob, yob]}, {interact: [qob, sob]}]
