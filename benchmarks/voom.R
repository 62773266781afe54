# The rhinovirus analysis by edgeR and voom, with one round of duplicateCorrelation. Usage: Rscript voom.R COUNTS SHEET OUT
suppressMessages(library(edgeR))
arguments <- commandArgs(TRUE)
samples <- read.delim(arguments[2])
x <- model.matrix(~ virus, samples)
y <- DGEList(read.delim(arguments[1], row.names = 1))
v <- voom(calcNormFactors(y[filterByExpr(y, x), , keep.lib.sizes = FALSE]), x)
correlation <- duplicateCorrelation(v, x, block = samples$ptID)$consensus.correlation
fit <- eBayes(lmFit(v, x, block = samples$ptID, correlation = correlation))
write.table(topTable(fit, 2, Inf), file.path(arguments[3], "voom.tsv"), sep = "\t")
