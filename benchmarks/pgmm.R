# One two-step system GMM fit with its corrected errors. Prints the seconds and the first slope.
suppressMessages(library(plm))
data <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time({
  fit <- pgmm(y ~ lag(y, 1) + x | lag(y, 2:99) + lag(x, 1:99), data, index = c("id", "t"),
              effect = "individual", model = "twosteps", transformation = "ld")
  errors <- vcovHC(fit)
})[["elapsed"]]
cat(seconds, coef(fit)[1])
