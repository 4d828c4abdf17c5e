# Plain EL by R's gmm on the CSV named in the argument. Prints the seconds and the slope of x.
suppressMessages(library(gmm))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
instruments <- as.matrix(data[, grep("^[zw]", names(data))])
seconds <- system.time(fit <- gel(y ~ x + z1 + z2, ~instruments, data = data, type = "EL"))
cat(seconds[["elapsed"]], format(coef(fit)[["x"]], digits = 12), "\n")
