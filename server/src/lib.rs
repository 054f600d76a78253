//! The daemon of one repository.
