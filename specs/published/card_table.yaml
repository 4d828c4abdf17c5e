# A paper's table for Card's data. docs/tutorial.md ends with it.
#   pel table specs/published/card_table.yaml --data card.csv --format latex > returns.tex
spec: card.yaml
columns:
  - {label: OLS, method: ols}
  - {label: First stage, stage: educ}
  - {label: Reduced form, stage: lwage}
  - {label: PPEL, method: ppel}
  - {label: Tolerant, method: tolerant}
rows: {educ: Schooling, nearc4: Near a college, exper: Experience, black: Black}
