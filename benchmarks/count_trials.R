# edgeR's and voom's p-values on simulated counts. Usage: Rscript count_trials.R FOLDER N_GENES
suppressMessages(library(edgeR))
arguments <- commandArgs(TRUE)
path <- function(name) file.path(arguments[1], name)
d <- read.csv(path("design"), colClasses = "factor")
all <- readBin(path("values"), "double", file.size(path("values")) / 8)
n_genes <- as.integer(arguments[2])
dim(all) <- c(n_genes, nrow(d), length(all) / n_genes / nrow(d))
paired <- all(table(d$d, d$g) > 0)

# Runs a test on the genes that pass the filter, and gives NaN for the others.
filtered <- function(counts, x, test) {
  kept <- filterByExpr(counts, x)
  replace(rep(NaN, n_genes), kept, test(calcNormFactors(DGEList(counts[kept, ])), x))
}
quasi <- function(y, x) glmQLFTest(glmQLFit(estimateDisp(y, x), x), coef = 2)$table$PValue
blocked <- function(y, x) {
  v <- voom(y, x)
  # The consensus correlation is an average over genes, and slow: 150 of them give it.
  correlation <- duplicateCorrelation(v[nrow(v) - 0:149, ], x, block = d$d)$consensus.correlation
  eBayes(lmFit(v, x, block = d$d, correlation = correlation))$p.value[, 2]
}

p <- apply(all, 3, function(counts) c(
  if (paired) filtered(counts, model.matrix(~ g + d, d), quasi)
  else filtered(t(rowsum(t(counts), d$d)), model.matrix(~ g, d[!duplicated(d$d), ]), quasi),
  filtered(counts, model.matrix(~ g, d), blocked)
))
writeBin(as.vector(p), path("p"))
