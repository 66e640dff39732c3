# gstat on the logarithm of the skewed surveys, scored on their own scale.
# Rscript benchmarks/gstat_on_logs.R DATA/surveys.csv
library(gstat)

best_variogram <- function(seen) {
  empirical <- variogram(log(z) ~ 1, ~ x + y, seen)
  fits <- lapply(c("Exp", "Sph", "Mat"), function(kind) {
    start <- vgm(NA, kind, NA, NA)
    try(suppressWarnings(fit.variogram(empirical, start, fit.kappa = kind == "Mat")), TRUE)
  })
  fits <- Filter(function(fit) !inherits(fit, "try-error") && all(fit$range >= 0), fits)
  # The closest fit can be smooth and free of noise, which ruins kriging between close sites.
  score <- function(fit) {
    left_out <- krige.cv(log(z) ~ 1, ~ x + y, seen, fit, verbose = FALSE, debug.level = 0)
    mean(gaussian_crps(left_out$observed, left_out$var1.pred, sqrt(left_out$var1.var)))
  }
  fits[[which.min(sapply(fits, score))]]
}

# Baran and Lerch (2015)
lognormal_crps <- function(y, centre, sd) {
  score <- (log(y) - centre) / sd
  y * (2 * pnorm(score) - 1) -
    2 * exp(centre + sd^2 / 2) * (pnorm(score - sd) + pnorm(sd / sqrt(2)) - 1)
}

gaussian_crps <- function(y, centre, sd) {
  score <- (y - centre) / sd
  sd * (score * (2 * pnorm(score) - 1) + 2 * dnorm(score) - 1 / sqrt(pi))
}

surveys <- read.csv(commandArgs(TRUE)[1])
for (survey in split(surveys, surveys$survey)) {
  if (min(survey$z) <= 0 || mean(scale(survey$z)^3) < 0.75) next
  on_logs <- unlist(lapply(split(survey, survey$fold), function(held) {
    seen <- survey[survey$fold != held$fold[1], ]
    found <- krige(log(z) ~ 1, ~ x + y, seen, held, best_variogram(seen), debug.level = 0)
    lognormal_crps(held$z, found$var1.pred, sqrt(found$var1.var))
  }))
  raw <- gaussian_crps(survey$z, survey$gstat_mean, survey$gstat_sd)
  cat(sprintf("%s: %.3f of gstat's CRPS on the raw values\n", survey$survey[1], mean(on_logs) / mean(raw)))
}
