//! The flags of targets and dependencies. Their bits are stored, so they never change.

use bitflags::bitflags;
use serde::{Deserialize, Serialize};

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
    pub struct TargetFlags: u16 {
        const CRC = 1;
        const DEP = 1 << 1;
        const ESSENTIAL = 1 << 2;
        const INCREMENTAL = 1 << 3;
        const MANUAL_OK = 1 << 4;
        const MATCH = 1 << 5;
        const PHONY = 1 << 6;
        const SOURCE_OK = 1 << 7;
        const STAR = 1 << 8;
        const STAT = 1 << 9;
        const WARNING = 1 << 10;
        const WRITE = 1 << 11;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
    pub struct DepFlags: u8 {
        /// If the dependency is in error, so is the job.
        const ERROR = 1;
        const ESSENTIAL = 1 << 1;
        /// The dependency must be a source or buildable.
        const REQUIRED = 1 << 2;
    }
}

impl DepFlags {
    /// The flags of a file that a job simply read.
    pub const TRACED: Self = Self::ERROR;
}
