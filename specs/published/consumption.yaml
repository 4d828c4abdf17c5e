# The elasticity of intertemporal substitution in the United States: Yogo (2004), from the
# repository stuart-lane/oidrobust.
#   pel estimate specs/published/consumption.yaml --data yogo_usa.txt
version: 1
data:
  time: DATE # quarters such as 1947.3
model:
  outcome: dc
  endogenous: [rrf]
instruments:
  valid: [z1, z2, z3, z4]
inference:
  covariance: hac
