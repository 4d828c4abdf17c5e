# The paper's 18 panel designs:
#   pel simulate specs/evidence/panel.yaml --out studies/panel
version: 1
design: paper_panel
draws: 200
seed: 1
