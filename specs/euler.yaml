# A consumption Euler equation, typed as an expression. The truth is beta = 0.97 and
# gamma = 2, and ret_revised is the one invalid instrument.
version: 1
data: ../sample_data/euler.csv
model:
  kind: nonlinear_iv
  residual: "beta * growth**(-gamma) * ret - 1"
  parameters:
    beta: {start: 0.99}
    gamma: {start: [1, 5], lower: -20, upper: 20} # both starts are tried
instruments:
  valid: [growth_1] # the constant is valid too, unless model.intercept is false
  uncertain: [growth_2, growth_3, "ret_*"]
