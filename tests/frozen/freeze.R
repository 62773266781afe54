# Writes the simulated inputs and R's answers that tests/test_frozen.py compares with.
# Needs Debian's r-cran-lmertest, r-cran-pbkrtest, r-bioc-limma, r-bioc-qvalue and r-cran-ape.
# Run it in this folder: Rscript freeze.R
suppressMessages({library(lmerTest); library(limma); library(qvalue); library(ape)})
set.seed(1)
save <- function(x, name) write.table(x, name, sep = "\t", quote = FALSE, row.names = FALSE)

donor <- rep(1:14, c(3, 4, 2, 5, 3, 3, 4, 2, 4, 3, 5, 2, 3, 4))
n <- length(donor)
design <- data.frame(donor = sprintf("d%02d", donor), group = LETTERS[donor %% 3 + 1], batch = sample(rep_len(letters[1:6], n)),
                     drug = rep_len(c("no", "yes"), n), age = round(rnorm(n), 2))
y <- t(replicate(60, { level <- runif(1, 4, 12)
  level + (rnorm(14, sd = 1.2)[donor] + rnorm(6, sd = 0.8)[factor(design$batch)] + rnorm(n)) * exp(rnorm(1, -level / 8, 0.3)) }))
y <- round(y, 3)
y[1:30, ][runif(30 * n) < 0.05] <- NA
save(design, "design.tsv")
save(y, "values.tsv")

rows <- NULL
for (gene in c(1:8, 31:38)) {
  fit <- suppressMessages(lmer(y ~ group * drug + age + (1 | donor) + (1 | batch), cbind(design, y = y[gene, ]),
    control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))))
  plain <- anova(fit); kr <- anova(fit, ddf = "Kenward-Roger")
  rows <- rbind(rows, data.frame(gene = gene - 1, term = rownames(plain), F = plain$F, df = plain$DenDF, kr_F = kr$F, kr_df = kr$DenDF))
}
save(format(rows, digits = 10, trim = TRUE), "lmertest.tsv")

fit <- lmFit(y[31:60, ], model.matrix(~ group + age, design))
moderated <- function(trend) topTable(eBayes(fit, trend = trend), coef = 2:3, number = Inf, sort.by = "none")[c("F", "P.Value")]
save(format(cbind(plain = moderated(FALSE), trend = moderated(TRUE)), digits = 10), "limma.tsv")

p <- signif(c(rbeta(40, 0.2, 6), runif(160)), 4)
adjusted <- sapply(c(stepup = "BH", by = "BY", holm = "holm", bonferroni = "bonferroni"), p.adjust, p = p)
save(signif(cbind(p, adjusted, qvalue = qvalue(p)$qvalues), 10), "adjust.tsv")

spots <- expand.grid(row = 1:20, col = 1:15)
a <- rnorm(300, 10, 1.5)
m <- 0.05 * (a - 10)^2 + spots$row / 30 + rt(300, 3) / 5
spots$R <- round(2^(a + m / 2)); spots$G <- round(2^(a - m / 2))
ratio <- log2(spots$R / spots$G); level <- log2(spots$R * spots$G)
for (family in c("gaussian", "symmetric")) {
  spots[[paste0("glowess_", family)]] <- signif(fitted(loess(ratio ~ level, span = 0.1, degree = 1, family = family)), 10)
  spots[[paste0("rlowess_", family)]] <- signif(fitted(loess(ratio ~ level + spots$row + spots$col, span = 0.1, degree = 1, family = family)), 10)
}
save(spots, "loess.tsv")

centres <- matrix(rnorm(9 * 4), 9)
trees <- lapply(1:25, function(i) as.phylo(hclust(dist(centres + rnorm(36, sd = 0.25)), "average")))
trees <- lapply(trees, function(tree) { tree$edge.length <- NULL; tree })
write.tree(do.call(c, trees), "trees.nwk")
write.tree(do.call(c, lapply(c(0.5, 0.62, 1), function(p) { tree <- consensus(trees, p = p, rooted = TRUE); tree$node.label <- NULL; tree })), "consensus.nwk")

design <- data.frame(Array = c(1, 1, 2, 2), Dye = c("Cy5", "Cy3"), Sample = c(1, 0, 0, 1), stringsAsFactors = TRUE)
shared <- list(flag = matrix(c(0, -50, rep(0, 6)), 4), row = c(1L, 1L, 2L, 2L), col = c(1L, 2L, 1L, 2L), design = design)
raw <- structure(c(list(data = matrix(1:16, 4), cloneid = c("007", "007", "NA", "NA")), shared), class = "rawdata")
logged <- structure(c(list(data = log2(raw$data), cloneid = c("007", "NA"), n.rep = 2), shared), class = "madata")
base::save(raw, file = "rawdata.RData")
base::save(raw, logged, design, file = "objects.RData")
