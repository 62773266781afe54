# Simulated counts, and the answers of edgeR, limma and lmerTest for them. Run it in this folder.
suppressMessages({library(edgeR); library(lmerTest)})
set.seed(4)
design <- data.frame(sample = sprintf("s%02d", 1:11), donor = paste0("d", c(1, 1, 2, 2, 2, 3, 3, 4, 4, 5, 5)),
                     x = c("a", "b", "a", "b", "b", "a", "b", "a", "b", "a", "a"))
n <- 120
mean <- exp(rnorm(n, 3.5, 1.6) + matrix(rnorm(n * 5, 0, 0.4), n)[, factor(design$donor)]) %*% diag(exp(rnorm(11, 0, 0.6)))
counts <- matrix(rnbinom(n * 11, mu = mean, size = 20), n, dimnames = list(sprintf("g%03d", 1:n), design$sample))
keep <- function(table, name) write.table(table, paste0("counts_", name, ".tsv"), sep = "\t", quote = FALSE)
keep(counts, "values")
keep(data.frame(design[-1], row.names = design$sample), "design")

x <- model.matrix(~ x, design)
y <- calcNormFactors(DGEList(counts[filterByExpr(counts, x), ]))
v <- voom(y, x)
keep(y$samples[c("lib.size", "norm.factors")], "libraries")
keep(signif(data.frame(t = eBayes(lmFit(v, x))$t[, 2], v$weights), 11), "fixed")

exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- function(gene, w = NULL) suppressMessages(lmer(v$E[gene, ] ~ x + (1 | donor), design, weights = w, control = exact))
first <- lapply(seq_len(nrow(v)), fit)
shift <- log2((y$samples$lib.size * y$samples$norm.factors + 1) / 1e6)
curve <- approxfun(lowess(rowMeans(v$E) + mean(shift), sqrt(sapply(first, sigma)), f = 0.5), rule = 2, ties = base::mean)
weights <- t(sapply(first, function(each) curve(fitted(each) + shift)^-4))
f <- sapply(seq_len(nrow(v)), function(gene) anova(fit(gene, weights[gene, ]))[1, "F value"])
keep(signif(data.frame(F = f, weights, row.names = rownames(v)), 9), "mixed")
