# Writes camera's and fry's answers on simulated data, for tests/analysis/test_gene_sets.py. Run it in this folder.
suppressMessages(library(limma))
set.seed(3)
save <- function(x, name) write.table(format(x, digits = 10, trim = TRUE), name, sep = "\t", quote = FALSE, row.names = FALSE)

design <- data.frame(g = rep(c("a", "b", "c"), c(4, 3, 4)), t = round(rnorm(11), 2))
y <- matrix(rnorm(120 * 11), 120)
y[1:20, ] <- y[1:20, ] + rep(rnorm(11), each = 20)
y[11:30, 5:7] <- y[11:30, 5:7] + 2
y[111:120, 5:7] <- y[111:120, 5:7] - 12
y <- round(y * sqrt(4 / rchisq(120, 4)), 3)
w <- matrix(round(exp(rnorm(120 * 11, sd = 0.5)), 2), 120)
save(design, "sets_design.tsv"); save(y, "sets_values.tsv"); save(w, "sets_weights.tsv")

first <- c(1, 11, 31, 41, 111); last <- c(20, 30, 35, 100, 120)
index <- setNames(Map(seq, first, last), first)
x <- model.matrix(~ g + t, design)
cases <- expand.grid(coefficient = c("gb", "gc", "t"), weighted = c(FALSE, TRUE), stringsAsFactors = FALSE)
save(do.call(rbind, Map(function(coefficient, weighted) {
  k <- match(coefficient, colnames(x)); weights <- if (weighted) w
  estimated <- camera(y, index, x, k, weights = weights, inter.gene.cor = NA, sort = FALSE)
  given <- camera(y, index, x, k, weights = weights, inter.gene.cor = 0.01, sort = FALSE)
  rotated <- fry(y, index, x, k, weights = weights, sort = "none")
  data.frame(coefficient, weighted, first, last, correlation = estimated$Correlation, direction = estimated$Direction,
    camera = estimated$PValue, q = estimated$FDR, given = given$PValue, fry = rotated$PValue, fry_direction = rotated$Direction)
}, cases$coefficient, cases$weighted)), "sets_limma.tsv")
