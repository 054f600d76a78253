//! Everyday use that must lose no file, keep no stale result, and meet no error without a way out.

mod directories;
mod errors;
mod lost_files;
mod programs;
mod updates;
