# The seconds that an expression takes, and the bytes by which it raises resident memory.
measure <- function(expression) {
  bytes <- function(field) {
    if (!file.exists("/proc/self/status")) return(NaN)
    1024 * as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE)))
  }
  invisible(gc())
  try(cat("5", file = "/proc/self/clear_refs"), silent = TRUE)
  before <- bytes("VmRSS")
  c(system.time(expression)[["elapsed"]], bytes("VmHWM") - before)
}
