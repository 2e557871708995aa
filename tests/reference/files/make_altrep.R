# Writes the files altrep_* of this folder, with base R 4.6. All values are made up.
# They hold every alternative representation of a vector (ALTREP) that R's own functions save.
# A vector is saved before anything prints it, because printing may expand it.
wrapped <- function(x) .Internal(wrap_meta(x, 0L, 0L))
with_options <- function(x, ...) {
  old <- options(...)
  on.exit(options(old))
  as.character(x)
}

# Saves the columns as a data frame, and checks that the file has vectors of these classes.
save_as <- function(name, classes, ...) {
  table <- list(...)
  attributes(table) <- list(names = names(table), class = "data.frame", row.names = seq_along(table[[1]]))
  file <- paste0(name, ".rds")
  saveRDS(table, file)
  bytes <- memDecompress(readBin(file, "raw", file.size(file)), "gzip")
  for (class in classes) stopifnot(length(grepRaw(class, bytes)) > 0)
  invisible(file)
}

# Writes what R shows when it reads the file again.
show <- function(file) write.csv(readRDS(file), sub("rds$", "csv", file), row.names = FALSE, na = "<NA>")

show(save_as(
  "altrep_numbers", c("compact_intseq", "compact_realseq", "wrap_integer", "wrap_real"),
  rising = 1:6, falling = 6:1, through_zero = 2:-3, highest = 2147483647:2147483642,
  real_rising = as.numeric(-2:3), real_falling = as.numeric(6:1),
  large_rising = 3e9:(3e9 + 5), large_falling = (3e9 + 5):3e9,
  sorted_up = sort(c(3L, NA, 4L, 1L, 5L, 9L), na.last = TRUE),
  sorted_down = sort(c(3.5, NA, 4, 1, 5, 9), decreasing = TRUE, na.last = TRUE),
  wrapped_sequence = wrapped(6:1)
))
show(save_as(
  "altrep_text", c("deferred_string", "wrap_string"),
  integers = as.character(c(7L, NA, 100000L, -1L, 0L, 2147483647L)),
  rising = as.character(99998:100003), falling = as.character(6:1),
  real_falling = as.character(as.numeric(100002:99997)),
  holes = as.character(c(7, NA, NaN, Inf, -Inf, -0)),
  fractions = as.character(c(0.1 + 0.2, 1 / 3, 1e-4, 0.0001234, -1e-5, 123456.7)),
  large = as.character(c(1e5, 110000, 1e15, 2^53, 123456789012345678, 1e300)),
  fixed = with_options(c(1e5, 1e-5, 1e15, 1e22, -1e5, 1e300), scipen = 100),
  scientific = with_options(c(1, 123, 0, 1.5, 100, NA), scipen = -5),
  comma = with_options(c(1.5, 1e5, 1.5e-10, NA, 2, 0.25), OutDec = ","),
  of_sorted = as.character(sort(c(3, 1, 4, 1, 5, 9), decreasing = TRUE)),
  wrapped = wrapped(c("b", NA, "a", "NA", "c", "d")),
  wrapped_deferred = wrapped(as.character(c(1, NA, 3, 4, 5, 6)))
))
save_as(
  "altrep_classes", c("compact_intseq", "wrap_logical"),
  day = structure(wrapped(3:1), class = "Date"),
  level = structure(wrapped(3:1), levels = c("a", "b", "c"), class = "factor"),
  from_numbers = factor(c(1e5, 7, 1e5)), flag = wrapped(c(TRUE, NA, FALSE))
)
save_as("altrep_unusable", c("wrap_complex", "wrap_list"), x = 2:1, complex = wrapped(c(1i, 2i)), list = wrapped(list(1, 2:3)))
save_as("altrep_raw", "wrap_raw", x = 2:1, raw = wrapped(as.raw(1:2)))
