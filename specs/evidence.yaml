# All 24 linear and 18 panel designs of the paper, and the four stress designs:
#   pel simulate specs/evidence.yaml --out studies/evidence
# If it is stopped, the same command resumes it.
version: 1
design: [paper_linear, paper_panel, stress]
draws: 500
seed: 1
