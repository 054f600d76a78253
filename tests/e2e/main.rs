//! End-to-end tests of the real binaries. They share one executable, as each more would cost a link.

#![allow(clippy::disallowed_methods, reason = "it writes only in folders of its own")]

mod harness;

mod asking;
mod attributes;
mod bad_input;
mod bad_makefiles;
mod building;
mod cache;
mod commands;
mod config;
mod console;
mod context;
mod crashes;
mod daemon;
mod doctor;
mod edits;
mod example;
mod git;
mod growth;
mod hangs;
mod inspecting;
mod installing;
mod job_commands;
mod jobserver;
mod knit;
mod latex;
mod layers;
mod limits;
mod lua;
mod makefile_inputs;
mod model;
mod ninja;
mod python_commands;
mod python_imports;
mod python_module;
mod python_package;
mod python_versions;
mod python_warm;
mod reporting;
mod resources;
mod segments;
mod selection;
mod sge;
mod showing;
mod slurm;
mod source_directories;
mod sources;
mod target_flags;
mod terminal;
mod tracing;
mod trust;
mod tutorial;
mod usage;
mod watching;
