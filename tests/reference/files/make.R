# Writes the files of this folder, but for those of make_altrep.R. All values are made up.
library(haven); library(bit64)
save_as <- function(name, ...) saveRDS(data.frame(..., check.names = FALSE), paste0(name, ".rds"))
save_as("integer64", id = as.integer64(c("9007199254740993", "9007199254740995", NA)), gain = as.integer64(c(-5, 20, 3)))
save_as("missing_codes", income = labelled_spss(c(120, 999, 80, -2), na_values = 999, na_range = c(-9, -1)))
save_as("labelled", degree = labelled(c(2, 1, 3), c(none = 1, school = 2, college = 3)))
save_as("dates", born = as.Date(c("1961-03-04", NA)), seen = as.POSIXct(c("2020-01-02 03:04:05", NA), tz = "UTC"))
scaled <- data.frame(x = c(1, 2, 3)); scaled$z <- scale(scaled$x); saveRDS(scaled, "scaled.rds")
save_as("same_names", x = c(1, 2), x = c(3, 4))
library(data.table)
odd <- data.frame(
  level = addNA(factor(c("b", NA, "a"))),
  ordered = factor(c("low", "high", NA), c("low", "high"), ordered = TRUE),
  far = as.Date(c("0800-12-25", "9999-12-31", NA)),
  zurich = as.POSIXct(c("2020-06-01 12:00:00", NA, NA), tz = "Europe/Zurich"),
  weeks = as.difftime(c(1, 0.5, NA), units = "weeks"),
  idate = as.IDate(c("1961-03-04", NA, NA)),
  latin = iconv(c("Zürich", "Genève", NA), "UTF-8", "latin1"),
  utf8 = c("Łódź", "", NA),
  count = c(1L, NA, 3L), flag = c(TRUE, NA, FALSE), row = 1:3
)
odd$itime <- as.ITime(c("01:02:03", NA, NA))
odd$sex <- labelled(c("f", "m", "f"), c(female = "f", male = "m"))
odd$tagged <- labelled(c(1, tagged_na("a"), 2), c(yes = 1, no = 2, refused = tagged_na("a")))
odd$pair <- cbind(a = 1:3, b = 4:6)
saveRDS(odd, "classes.rds")
families <- data.table(x = c(1.5, 2.5), g = c("a", "b")); other <- 1:3
save(families, other, file = "one_table.RData"); save(families, odd, file = "two_tables.RData", version = 2)
strange <- data.frame(x = 1:2); strange$money <- structure(c(1, 2), class = "cents"); strange$items <- list(1, 2:3)
saveRDS(strange, "unknown_class.rds")
days <- data.frame(y = c(1.5, 2.5), born = as.Date(c("1961-03-04", NA)), seen = as.POSIXct(c("2020-01-02 03:04:05", NA), tz = "UTC"),
                   spent = hms::hms(c(90, NA)), place = c("Zürich", ""))
write_sas(days, "days.sas7bdat"); write_xpt(days, "days.xpt"); write_sav(days, "days.sav"); write_dta(days, "days.dta")
