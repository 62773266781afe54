# Writes R's answers with weights and random slopes, for tests/stats/test_weights.py.
# sleepstudy is lme4's copy of the data of Belenky et al. (2003), J Sleep Res 12:1. Run it in this folder.
suppressMessages({library(lmerTest); library(limma)})
set.seed(2)
save <- function(x, name) write.table(format(x, digits = 10, trim = TRUE), name, sep = "\t", quote = FALSE, row.names = FALSE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
options(contrasts = c("contr.sum", "contr.poly"))

design <- expand.grid(rep = 1:2, t = 0:2, d = sprintf("d%02d", 1:14))[-c(3, 10, 11, 40), ]
n <- nrow(design)
design$x <- c("a", "b")[as.integer(design$d) %% 2 + 1]
design$v <- paste0("v", design$t)
design$cond <- paste0("c", design$rep)
design$b <- sample(rep_len(letters[1:5], n))
w <- matrix(round(exp(rnorm(40 * n, sd = 0.6)), 2), 40)
y <- round(t(sapply(1:40, function(g) {
  level <- rnorm(14, sd = 1.5)
  slope <- if (g %% 4) rnorm(14) else level * (g %% 8 - 2) / 3  # a correlation of 1 or -1
  (level[design$d] + slope[design$d] * design$t + rnorm(5)[factor(design$b)] + rnorm(28)[interaction(design$d, design$cond)] +
    rnorm(n) * rep_len(c(1, 1, 2, 1, 0.6), n) / sqrt(w[g, ])) * exp(rnorm(1, 0, 0.4))
})), 3)
y[1:20, ][runif(20 * n) < 0.1] <- NA
save(design, "weighted_design.tsv"); save(y, "weighted_values.tsv"); save(w, "weighted_weights.tsv")

answers <- function(formula, data, gene) {
  fit <- suppressWarnings(suppressMessages(lmer(as.formula(paste("y", formula)), data, weights = w, control = tight)))
  tests <- anova(fit)
  data.frame(formula, gene, term = rownames(tests), loglik = as.numeric(logLik(fit)), F = tests$F, df = tests$DenDF, singular = isSingular(fit, 1e-2))
}
formulas <- c("~ x + t + (1 | d) + (1 | b)", "~ x + cond + (1 | d/v)", "~ x * t + (t | d)", "~ x + t + (t || d) + (1 | b)",
              "~ t + (0 + t | d)", "~ cond + (cond | d)", "~ v + (0 + v | d)", "~ t + (t | d) + (t | b)", "~ t + cond + (1 + t | d) + (1 | d:cond)")
rows <- list()
for (formula in formulas) for (gene in c(1:4, 8, 16, 21:24, 32, 40)) rows[[length(rows) + 1]] <- answers(formula, cbind(design, y = y[gene, ], w = w[gene, ]), gene - 1)
save(do.call(rbind, rows), "weighted_lmertest.tsv")
save(sleepstudy, "sleepstudy.tsv")

x <- model.matrix(~ x + t, design)
fit <- lmFit(y, x, weights = w)
moderated <- eBayes(fit)
listed <- topTable(moderated, "t", Inf, confint = TRUE, sort.by = "none")
save(data.frame(effect = fit$coefficients[, "t"], sigma = fit$sigma, t = moderated$t[, "t"], p = moderated$p.value[, "t"],
                low = listed$CI.L, high = listed$CI.R, p_trend = eBayes(fit, trend = TRUE)$p.value[, "t"],
                p_treat = treat(fit, lfc = 0.3)$p.value[, "t"]), "weighted_limma.tsv")
save(data.frame(each = arrayWeights(y[21:40, ], x, tol = 1e-16, maxiter = 500), by = arrayWeights(y[21:40, ], x, var.group = design$b, tol = 1e-16, maxiter = 500),
                prior = arrayWeights(y[21:40, ], x, weights = w[21:40, ], method = "reml", tol = 1e-16, maxiter = 500)), "array_weights.tsv")
