//! Runs jobs and traces their file accesses.
