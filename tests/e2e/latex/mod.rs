//! `lmake-llmk` and `lmake-arara`.

mod arara;
mod directives;
mod llmk;
mod sharing;
mod staleness;
