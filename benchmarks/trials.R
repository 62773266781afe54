# limma's p-values for the second coefficient of a trial's fixed terms. Usage: Rscript trials.R FOLDER N_GENES FORMULA
suppressMessages(library(limma))
arguments <- commandArgs(TRUE)
path <- function(name) file.path(arguments[1], name)
d <- read.csv(path("design"))
all <- readBin(path("values"), "double", file.size(path("values")) / 8)
dim(all) <- c(nrow(d), as.integer(arguments[2]), length(all) / nrow(d) / as.integer(arguments[2]))
x <- model.matrix(as.formula(arguments[3]), d)

p <- apply(all, 3, function(values) {
  y <- t(values)
  # The consensus correlation is an average over genes, and slow: 60 of them give it.
  correlation <- if (!is.null(d$d)) duplicateCorrelation(tail(y, 60), x, block = d$d)$consensus.correlation
  eBayes(lmFit(y, x, block = d$d, correlation = correlation))$p.value[, 2]
})
writeBin(as.vector(p), path("p"))
