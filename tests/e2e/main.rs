//! End-to-end tests of the real binaries. They share one executable, as each more would cost a link.

mod harness;

mod usage;
