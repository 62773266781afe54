# camera's median seconds, for gene_sets.py. Usage: Rscript gene_sets.R FOLDER N_GENES
arguments <- commandArgs(TRUE)
file <- file.path(arguments[1], "values")
values <- matrix(readBin(file, "double", file.size(file) / 8), as.integer(arguments[2]))
design <- model.matrix(~ condition, read.csv(file.path(arguments[1], "table"), colClasses = "factor"))
index <- lapply(strsplit(readLines(file.path(arguments[1], "sets")), " "), as.integer)
invisible(loadNamespace("limma"))
cat(median(replicate(3, system.time(limma::camera(values, index, design, 2, inter.gene.cor = NA))[["elapsed"]])))
