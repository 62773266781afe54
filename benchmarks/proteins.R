# limma-trend on a table of values, for the second group against the first. Prints each row's q-value.
# Usage: Rscript proteins.R VALUES.tsv GROUP...
suppressMessages(library(limma))
arguments <- commandArgs(trailingOnly = TRUE)
values <- as.matrix(read.delim(arguments[1]))
group <- factor(arguments[-1], levels = unique(arguments[-1]))
seen <- rowSums(!is.na(values)) > 0
fit <- suppressWarnings(eBayes(lmFit(values[seen, ], model.matrix(~group)), trend = TRUE))
q <- rep(1, nrow(values))
q[seen] <- p.adjust(fit$p.value[, 2], "BH")
writeLines(format(ifelse(is.na(q), 1, q)))
