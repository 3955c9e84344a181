# Rscript peers.R METHOD TRAIN.csv OUT.json [K]
#
# Fits one peer to a table with the columns task, y and the features, and writes it as a mixture of linear
# mixed models on standardised features. Each peer is a special case of that.

arguments <- commandArgs(trailingOnly = TRUE)
method <- arguments[1]
rows <- read.csv(arguments[2], colClasses = "numeric")
features <- setdiff(names(rows), c("task", "y"))
standard <- scale(rows[features])  # lme4's optimiser fails on features of very different sizes
rows[features] <- standard
rows$task <- factor(rows$task)
terms <- paste(features, collapse = " + ")
width <- length(features) + 1

component <- function(weight, beta, noise, covariance = matrix(0)) {
  padded <- matrix(0, width, width)
  padded[seq_len(nrow(covariance)), seq_len(nrow(covariance))] <- covariance
  beta <- unname(beta[c("(Intercept)", features)])
  list(weight = weight, beta = ifelse(is.na(beta), 0, beta), noise = noise, covariance = padded)
}

pooled <- function() {
  fit <- lm(as.formula(paste("y ~", terms)), rows)
  list(component(1, coef(fit), sigma(fit)))
}

mixed <- function(random) {
  control <- lme4::lmerControl(calc.derivs = FALSE, check.nobs.vs.nRE = "ignore")
  fit <- lme4::lmer(as.formula(paste("y ~", terms, "+ (", random, "| task)")), rows, control = control)
  list(component(1, lme4::fixef(fit), sigma(fit), lme4::VarCorr(fit)$task))
}

mixture <- function() {
  suppressPackageStartupMessages(library(flexmix))
  set.seed(1)
  formula <- as.formula(paste("y ~", terms, "| task"))
  if (length(arguments) > 3) {
    fit <- flexmix(formula, rows, k = as.integer(arguments[4]), control = list(minprior = 0))
  } else {
    # A start can collapse onto a few rows and fail. The other numbers of components still count.
    fits <- Filter(Negate(is.null), lapply(1:8, function(k) {
      tryCatch(flexmix(formula, rows, k = k), error = function(error) NULL)
    }))
    fit <- fits[[which.min(sapply(fits, BIC))]]
  }
  lapply(seq_len(fit@k), function(j) {
    own <- fit@components[[j]][[1]]@parameters
    component(fit@prior[j], own$coef, own$sigma)
  })
}

components <- switch(method,
  pooled = pooled(),
  lme4_intercepts = mixed("1"),
  lme4_slopes = mixed(paste("1 +", terms)),
  flexmix = mixture(),
  stop("unknown method: ", method)
)
result <- list(
  centre = unname(attr(standard, "scaled:center")),
  scale = unname(attr(standard, "scaled:scale")),
  components = components
)
jsonlite::write_json(result, arguments[3], auto_unbox = TRUE, digits = NA)
