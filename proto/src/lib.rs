//! What lmake's processes agree on: messages, framing, repository paths and checksums. No policy.

#![cfg_attr(test, allow(clippy::disallowed_methods))]

pub mod cancel;
pub mod capacity;
pub mod checksum;
pub mod compilation;
pub mod context;
pub mod daemon;
pub mod depfile;
pub mod doctor;
pub mod event;
pub mod flags;
pub mod flow;
pub mod frame;
pub mod job;
pub mod near;
pub mod neighbourhood;
pub mod origin;
pub mod path;
pub mod plain;
pub mod remote;
pub mod removal;
pub mod report;
pub mod request;
pub mod script;
pub mod stamp;
pub mod unpack;
pub mod version;

/// A file's name, as bytes: relative to the repository's root, or absolute if it is outside.
/// It has no `.`, `..` or empty component.
pub type Name = bstr::BString;

/// Environment variables, as names and values.
pub type Environment = Vec<(bstr::BString, bstr::BString)>;
