# Two-step GMM on each Euler sample in the file "samples", written to "estimates".
library(gmm)

samples <- array(readBin("samples", "double", file.size("samples") / 8), c(5, 500, file.size("samples") / 20000))

moments <- function(b, x) {
  errors <- b[1] * x[, 1]^-b[2] * x[, 2:3] - 1
  instruments <- cbind(1, x[, 4:5])
  cbind(errors[, 1] * instruments, errors[, 2] * instruments)
}

estimates <- apply(samples, 3, function(sample) {
  coef(gmm(moments, t(sample), c(1, 1), vcov = "MDS", centeredVcov = FALSE, optfct = "nlminb"))
})
writeBin(as.vector(estimates), "estimates")
