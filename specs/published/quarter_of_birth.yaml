# The return to schooling: Angrist and Krueger (1991), on the 1970 census. The data are not
# included; pass a file with the columns lwage, educ, yob and qob:
#   pel estimate specs/published/quarter_of_birth.yaml --data ak70.parquet
version: 1
data:
  derive: {first_quarter: "qob == 1"}
model:
  outcome: lwage
  endogenous: [educ]
  controls: [yob]
  categorical: [yob, qob]
instruments:
  valid: [first_quarter]
  # These 30 dummies add up to 1 - first_quarter, so pel drops the last and says so.
  uncertain: [{interact: [qob, yob]}]
