//! arara
