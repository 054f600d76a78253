//! One module for each command: its arguments, and what it asks of the server.

pub mod build;
pub mod checksum;
mod doctor;
pub mod forget;
pub mod freeze;
mod front_end;
mod locate;
mod replay;
mod setup;
pub mod show;
