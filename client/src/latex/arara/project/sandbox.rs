//! Runs the Lua of a project file, with no way to reach a file or a program.

use std::io::Write;

use mlua::{Lua, LuaOptions, StdLib, Value};

use crate::latex::arara::Fault;
use crate::latex::arara::directive::without_mark;

/// Lua cuts a long name short in its messages, so it gets this one and we put the real one back.
const CHUNK: &str = "<project>";
const PRELUDE: &str = include_str!("prelude.lua");
/// Enough for Lua to reach its own limit first, even when it recurses through C, as `gsub` lets it.
const STACK_SIZE: usize = 512 << 20;

/// Hands what the script returns to `read`, while the interpreter lives.
pub fn run<T>(text: &[u8], file: &str, read: impl FnOnce(Value) -> Result<T, Fault>) -> Result<T, Fault> {
    let text = without_mark(text, file)?;
    stacker::grow(STACK_SIZE, || {
        // Without the `jit` library the compiler stays off, so the prelude's hook sees every loop.
        let libraries =
            StdLib::STRING | StdLib::TABLE | StdLib::MATH | StdLib::BIT | StdLib::OS | StdLib::DEBUG;
        // SAFETY: only the prelude uses `debug`, and removes it and most of `os` before the script runs.
        let lua = unsafe { Lua::unsafe_new_with(libraries, LuaOptions::default()) };
        match evaluate(&lua, text).map_err(|error| format!("{file}: {error}"))? {
            (true, result) => read(result),
            (false, message) => {
                let message = message.as_string().map(|text| text.to_string_lossy()).unwrap_or_default();
                let is_placed = message.starts_with(CHUNK);
                let message = message.replace(CHUNK, file);
                Err(if is_placed { message } else { format!("{file}: {message}") })
            }
        }
    })
}

/// As `pcall` answers.
fn evaluate(lua: &Lua, text: &[u8]) -> mlua::Result<(bool, Value)> {
    let write = lua.create_function(|_, line: bstr::BString| Ok(std::io::stdout().write_all(&line)?))?;
    lua.load(PRELUDE).set_name("=prelude").call((lua.create_string(text)?, CHUNK, write))
}
