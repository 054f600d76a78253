//! The commands that users type, and the console.
