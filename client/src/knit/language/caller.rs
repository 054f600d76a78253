//! The Lua function that called a built-in: its line and its locals, which mlua does not show.

use std::ffi::{CStr, c_int};

use bstr::ByteSlice;
use mlua::{Lua, Value, ffi};

/// The chunk names of code that is not the user's.
pub const PRELUDE: &str = "=knit";
pub const EXPRESSION: &str = "=expression";

/// Must not outlive the call of the built-in that made it.
pub struct Caller<'a> {
    lua: &'a Lua,
    frame: Option<ffi::lua_Debug>,
    /// By slot, from 1. The names belong to the function, which is alive while it runs.
    locals: Vec<&'a [u8]>,
}

impl<'a> Caller<'a> {
    /// Sees only globals.
    pub fn nobody(lua: &'a Lua) -> Self {
        Self { lua, frame: None, locals: Vec::new() }
    }

    /// The nearest function of the user's on the stack.
    pub fn find(lua: &'a Lua) -> Self {
        let state = lua.state();
        // SAFETY: zeros are a valid `lua_Debug`, which is read only once Lua has filled it in. None of these
        // calls raises an error, and each value that `lua_getlocal` pushes is popped.
        unsafe {
            let mut frame: ffi::lua_Debug = std::mem::zeroed();
            for level in 1.. {
                if ffi::lua_getstack(state, level, &mut frame) == 0 {
                    return Self::nobody(lua);
                }
                ffi::lua_getinfo(state, c"Sl".as_ptr(), &mut frame);
                let source = CStr::from_ptr(frame.source).to_bytes();
                if frame.currentline > 0 && source != PRELUDE.as_bytes() && source != EXPRESSION.as_bytes() {
                    break;
                }
            }
            let mut locals = Vec::with_capacity(16);
            for slot in 1.. {
                let name = ffi::lua_getlocal(state, &frame, slot);
                if name.is_null() {
                    break;
                }
                ffi::lua_pop(state, 1);
                match CStr::from_ptr(name).to_bytes() {
                    b"(*temporary)" => break,
                    name => locals.push(name),
                }
            }
            Self { lua, frame: Some(frame), locals }
        }
    }

    /// The file and the line.
    pub fn position(&self) -> Option<(String, usize)> {
        let frame = self.frame.as_ref()?;
        // SAFETY: `lua_getinfo` set both to C strings, and the function that owns `source` is running.
        let (source, short) =
            unsafe { (CStr::from_ptr(frame.source), CStr::from_ptr(frame.short_src.as_ptr())) };
        let file = source.to_bytes().strip_prefix(b"@").unwrap_or(short.to_bytes());
        Some((file.to_str_lossy().into_owned(), frame.currentline as usize))
    }

    pub fn has_local(&self, name: &[u8]) -> bool {
        self.locals.contains(&name)
    }

    /// Hands `read` the latest local of this name, or else the global. Strings, the usual case, are lent
    /// straight from the stack.
    pub fn variable<T>(&self, name: &[u8], read: impl FnOnce(Variable) -> T) -> mlua::Result<T> {
        let slot = self.locals.iter().rposition(|local| *local == name);
        // SAFETY: the frame is still on the stack and has this slot. Either branch pushes one value, and runs
        // no metamethod.
        let push = |state| unsafe {
            if let (Some(frame), Some(slot)) = (&self.frame, slot) {
                ffi::lua_getlocal(state, frame, slot as c_int + 1);
            } else {
                ffi::lua_pushlstring(state, name.as_ptr().cast(), name.len());
                ffi::lua_rawget(state, ffi::LUA_GLOBALSINDEX);
            }
        };
        let state = self.lua.state();
        push(state);
        // SAFETY: the value on top is read as the type that it has, and is popped after its last use.
        unsafe {
            let variable = match ffi::lua_type(state, -1) {
                ffi::LUA_TNIL => Ok(Variable::Nil),
                ffi::LUA_TNUMBER => Ok(Variable::Other(Value::Number(ffi::lua_tonumber(state, -1)))),
                ffi::LUA_TSTRING => {
                    let mut length = 0;
                    let start = ffi::lua_tolstring(state, -1, &mut length);
                    Ok(Variable::Text(std::slice::from_raw_parts(start.cast(), length)))
                }
                _ => self.lua.exec_raw((), push).map(Variable::Other),
            };
            let result = variable.map(read);
            ffi::lua_pop(state, 1);
            result
        }
    }

    /// Expressions are compiled apart, so this is how they see locals. Knitfiles rely on the copies staying.
    pub fn copy_locals_to_globals(&self) -> mlua::Result<()> {
        let Some(frame) = &self.frame else { return Ok(()) };
        // SAFETY: the frame is still on the stack and has these slots. `lua_rawset` pops what was pushed.
        unsafe {
            self.lua.exec_raw((), |state| {
                for (slot, name) in (1..).zip(&self.locals).filter(|(_, name)| !name.starts_with(b"(")) {
                    ffi::lua_pushlstring(state, name.as_ptr().cast(), name.len());
                    ffi::lua_getlocal(state, frame, slot);
                    ffi::lua_rawset(state, ffi::LUA_GLOBALSINDEX);
                }
            })
        }
    }
}

pub enum Variable<'a> {
    Nil,
    Text(&'a [u8]),
    Other(Value),
}
