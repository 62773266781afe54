# limma's p-values on the calibration study's data. Usage: Rscript calibration.R FOLDER N_GENES TERM
suppressMessages(library(limma))
arguments <- commandArgs(TRUE)
path <- function(name) file.path(arguments[1], name)
d <- read.csv(path("design"), colClasses = "character")
all <- readBin(path("values"), "double", file.size(path("values")) / 8)
dim(all) <- c(nrow(d), as.integer(arguments[2]), length(all) / nrow(d) / as.integer(arguments[2]))

a <- cbind((d$A == "a1") - (d$A == "a2"), (d$A == "a3") - (d$A == "a2"))
b <- (d$B == "b1") - (d$B == "b2")
x <- cbind(1, a, b, a * b)
# limma takes one random term, the unit. Arrays are fixed, which is the same as analysing log ratios.
if (!is.null(d$Dye)) x <- cbind(x, d$Dye == "Cy5", d$pooled == "True", model.matrix(~ factor(d$Array))[, -1])
x <- x[, sort(qr(x)$pivot[seq_len(qr(x)$rank)])]
tested <- switch(arguments[3], "main effect" = diag(ncol(x))[, 2:3], "interaction" = diag(ncol(x))[, 5:6],
                 "contrast" = diag(ncol(x))[, 2:3] %*% c(2, 1))

p <- apply(all, 3, function(values) {
  y <- t(values)
  y[is.nan(y)] <- NA
  # The consensus correlation is an average over genes, and slow: 30 of them give it.
  correlation <- suppressWarnings(duplicateCorrelation(tail(y, 30), x, block = d$Unit)$consensus.correlation)
  # Reparametrised, because contrasts.fit is approximate where values are missing.
  rest <- qr.Q(qr(tested), complete = TRUE)[, -seq_len(ncol(tested))]
  fit <- suppressWarnings(eBayes(lmFit(y, x %*% cbind(tested, rest), block = d$Unit, correlation = correlation)))
  topTable(fit, coef = seq_len(ncol(tested)), number = Inf, sort.by = "none")$P.Value
})
writeBin(as.vector(p), path("p"))
