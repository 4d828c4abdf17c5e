# The paper's 24 linear designs:
#   pel simulate specs/evidence/linear.yaml --out studies/evidence
# If it is stopped, the same command resumes it.
version: 1
design: paper_linear
draws: 500
seed: 1
inference: {targets: [x]}
