//! Rules as a Knitfile gives them, after the first pass of expansion.

use std::rc::Rc;

use bitflags::bitflags;
use bstr::BString;
use serde::{Deserialize, Serialize};

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct Flags: u16 {
        const QUIET = 1;
        const REGEX = 1 << 1;
        const VIRTUAL = 1 << 2;
        const NO_META = 1 << 3;
        const NON_STOP = 1 << 4;
        const ALWAYS = 1 << 5;
        const LINKED = 1 << 6;
        const ORDER_ONLY = 1 << 7;
        const IMPLICIT = 1 << 8;
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attributes {
    pub flags: Flags,
    /// From the buildset's directory, with any `%` still in it.
    pub depfile: Option<BString>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Prerequisite {
    pub name: BString,
    pub attributes: Attributes,
}

/// Names are as written, without their quotes: from the buildset's directory, and not normalised.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    pub targets: Vec<BString>,
    pub attributes: Attributes,
    pub prerequisites: Vec<Prerequisite>,
    /// One command each, which the second pass has yet to expand.
    pub recipe: Vec<BString>,
    /// `FILE:LINE`.
    pub origin: String,
}

pub struct Buildset {
    /// Normalised: from the root, for which it is empty, or absolute. It may start with `..`.
    pub directory: BString,
    pub rules: Vec<Rc<Rule>>,
}
