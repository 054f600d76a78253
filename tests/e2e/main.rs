//! End-to-end tests of the real binaries. They share one executable, as each more would cost a link.

mod harness;

mod bad_input;
mod building;
mod commands;
mod console;
mod daemon;
mod example;
mod job_commands;
mod lua;
mod showing;
mod terminal;
mod tutorial;
mod usage;
