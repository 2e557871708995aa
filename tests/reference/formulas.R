# Writes formulas.json: what R's own lm() gives for formulas that users paste. Run it in this folder.
library(splines)
r <- function(x, increasing = TRUE) rank(if (increasing) x else -x, ties.method = "max") / length(x)
families <- read.csv("families.csv")
terms <- c(
  "(age > 36)", "(age > 33 & sex == 'f')", "((age < 33) | (region == 'east'))", "(!is.na(age) & age != 35)",
  "(age + 1 >= 36):sex", "cut(age, 3)", "cut(grandfather, breaks = 4, right = FALSE)",
  "cut(age, c(20, 35, 60), c('young', 'old'), TRUE)", "cut(age, 4, labels = FALSE)",
  "cut(age, c(min(age), 36, max(age)), include.lowest = TRUE, right = FALSE)",
  "cut(grandfather, quantile(grandfather, seq(0, 1, 0.25)), include.lowest = TRUE)",
  "cut(grandfather, c(-Inf, quantile(grandfather, 1:2 / 3), Inf))", "cut(age, seq(20, 60, by = 8), dig.lab = 4)",
  "factor(region, labels = c('a', 'b', 'a'))", "factor(sex, levels = c('m', 'f'), labels = 1:2)",
  "base::factor(child_school)", "I(age %in% 35:38)", "I(age %in% c(30:32, 40))", "as.integer(age / 5)",
  "as.integer(-grandfather / 10)", "as.integer(sex == 'f')", "sign(age - 35)", "I(age - mean(age))",
  "I((age - median(age)) / sd(age, na.rm = TRUE))", "(grandfather > quantile(grandfather, 0.9))",
  "pmin(grandfather, quantile(grandfather, probs = 0.95))", "I(age / max(age))", "scale(age, center = min(age))",
  "splines::ns(age, df = 3)", "ns(age, 1) - 1", "ns(age, df = 2) - 1", "r(father):ns(age, df = 2)",
  "ns(grandfather, knots = quantile(grandfather, c(1, 2) / 3))", "ns(age, df = 3, intercept = TRUE) - 1",
  "ns(age, knots = 35, Boundary.knots = c(31, 40))", "ns(age, knots = c(35, 35))",
  "bs(age, df = 5) - 1", "bs(age, knots = c(35, 35), degree = 2)", "stats::poly(age, 2):sex"
)
formulas <- c(paste("r(child) ~ r(father) +", terms), "r(child, FALSE) ~ r(father, F)")
fits <- lapply(formulas, function(text) {
  m <- lm(as.formula(text), families)
  list(formula = text, coefficients = unname(coef(m)), fitted = unname(fitted(m))[1:8])
})
writeLines(jsonlite::toJSON(fits, digits = 12, auto_unbox = TRUE), "formulas.json")
