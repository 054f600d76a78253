//! The global functions that are written in Rust, and those on which `prelude.lua` builds the others.

use std::os::unix::ffi::OsStringExt;
use std::rc::Rc;

use bstr::{BString, ByteSlice};
use lmake_proto::path::{as_path, is_absolute};
use mlua::{Error, FromLuaMulti, Function, IntoLuaMulti, Lua, MultiValue, Result, Table, Value, Variadic};

use super::caller::{Caller, PRELUDE};
use super::expand::{Pass, WATCH};
use super::parse::Dialect;
use super::sets::{Node, RuleText, Set};
use super::translate::{clean, indentation, translate};
use super::values::List;
use super::{Context, Settings, glob, message, package};

/// A table that is being filled with functions.
pub struct Library<'a> {
    pub lua: &'a Lua,
    pub context: &'a Rc<Context>,
    pub table: Table,
}

impl Library<'_> {
    /// The function's errors start with the file and line of the call.
    pub fn define<Arguments: FromLuaMulti, Returned: IntoLuaMulti>(
        &self,
        name: &'static str,
        body: impl Fn(&Lua, &Context, Arguments) -> Result<Returned> + 'static,
    ) -> Result<()> {
        let context = Rc::clone(self.context);
        let function = self.lua.create_function(move |lua, arguments: MultiValue| {
            Arguments::from_lua_multi(arguments, lua)
                .map_err(|error| Error::runtime(format!("bad argument to '{name}': {}", message(&error))))
                .and_then(|arguments| context.nested(|| body(lua, &context, arguments)))
                .map_err(|error| match (Caller::find(lua).position(), &error) {
                    (None, _) | (_, Error::SyntaxError { .. }) => error,
                    (Some((file, line)), _) => {
                        let (position, fault) = (format!("{file}:{line}: "), message(&error));
                        Error::runtime(if fault.starts_with(&position) { fault } else { position + &fault })
                    }
                })
        })?;
        self.table.raw_set(name, function)
    }
}

pub fn install(lua: &Lua, context: &Rc<Context>, settings: &Settings) -> Result<()> {
    let globals = Library { lua, context, table: lua.globals() };
    define_rules(&globals)?;
    for (name, pass) in [("f", Pass::Strict), ("_format", Pass::Strict), ("expand", Pass::Lenient)] {
        globals.define(name, move |lua, context, text: BString| {
            context.expand(lua, &Caller::find(lua), &text, pass)
        })?;
    }
    globals.define("eval", |lua, context, code: BString| {
        Caller::find(lua).copy_locals_to_globals()?;
        context.compile(lua, &code).map_err(|error| Error::runtime(message(&error)))?.call::<Value>(())
    })?;
    globals.define("rel", |_, context, names: List| {
        let directory = context.directory.borrow();
        Ok(names.map(|name| if is_absolute(&name) { name } else { glob::join(&directory, &name) }))
    })?;
    globals.table.set("cli", lua.create_table_from(settings.variables.iter().cloned())?)?;
    let environment = std::env::vars_os().map(|(name, value)| (name.into_vec(), value.into_vec()));
    let environment = environment.map(|(name, value)| (BString::from(name), BString::from(value)));
    globals.table.set("env", lua.create_table_from(environment)?)?;

    let list_metatable = lua.create_table()?;
    List::set_metatable(lua, list_metatable.clone())?;
    let some_set = lua.create_userdata(context.sets.add(Node::Sequence(Vec::new())))?;
    let native = Library { lua, context, table: lua.create_table()? };
    define_native(&native)?;
    let arguments = (native.table, package::create(lua, context, settings)?, list_metatable, some_set);
    let watch: Function = lua.load(include_str!("prelude.lua")).set_name(PRELUDE).call(arguments.clone())?;
    lua.load(include_str!("purity.lua")).set_name(PRELUDE).call::<()>(arguments)?;
    lua.set_named_registry_value(WATCH, watch)
}

fn define_rules(globals: &Library) -> Result<()> {
    // What `$` becomes. Each rule is expanded apart, so that a value with line ends shifts no other's number.
    globals.define("_rule", |lua, context, text: BString| {
        let caller = Caller::find(lua);
        let (file, mut line) = caller.position().unwrap_or_default();
        let mut rules = Vec::new();
        for written in text.strip_prefix(b"$").unwrap_or(&text).split_str("\n$") {
            let mut text = context.expand(lua, &caller, written, Pass::Rule)?;
            let blanks = indentation(&text);
            text.drain(..blanks);
            let rule = RuleText { text, file: file.clone(), line, dialect: Dialect::Knitfile };
            rules.push(context.sets.add(Node::Rule(rule)));
            line += written.split_str("\n").count();
        }
        Ok(if let [only] = rules[..] { only } else { context.sets.add(Node::Sequence(rules)) })
    })?;
    globals.define("rule", |lua, context, text: BString| {
        let caller = Caller::find(lua);
        let (file, line) = caller.position().unwrap_or_default();
        let text = context.expand(lua, &caller, &text, Pass::Rule)?;
        Ok(context.sets.add(Node::Rule(RuleText { text, file, line, dialect: Dialect::Knitfile })))
    })?;
    globals.define("rulefile", |_, context, path: BString| {
        let (text, file) = (clean(&context.read(&path)?).into(), context.name_from_root(&path).to_string());
        Ok(context.sets.add(Node::Rule(RuleText { text, file, line: 1, dialect: Dialect::Rulefile })))
    })?;
    globals.define("r", |_, context, tables: Variadic<Value>| {
        let items = tables.iter().map(|table| context.flatten(table)).collect::<Result<_>>()?;
        Ok(context.sets.add(Node::Sequence(items)))
    })?;
    globals.define("b", |_, context, (items, directory): (Value, Option<BString>)| {
        if !items.is_table() && Set::of(&items).is_none() {
            return Err(Error::runtime(format!("b requires a table, but got a {}", items.type_name())));
        }
        let directory = context.name_from_root(&directory.unwrap_or_default());
        Ok(context.sets.add(Node::Buildset { directory, contents: context.flatten(&items)? }))
    })
}

fn define_native(native: &Library) -> Result<()> {
    native.define("load_file", |lua, context, path: BString| {
        let name = context.name_from_root(&path);
        context.load(
            lua,
            &context.read(&path)?,
            &name.to_str_lossy(),
            &context.absolute(&glob::join(&path, b"..")),
        )
    })?;
    native.define("note_file", |_, context, path: BString| {
        context.note_file(&path);
        Ok(())
    })?;
    native.define("note_variable", |_, context, name: BString| {
        context.inputs.note_variable(name);
        Ok(())
    })?;
    native.define("mark_volatile", |_, context, ()| {
        context.inputs.mark_volatile();
        Ok(())
    })?;
    native.define("translate", |_, context, source: BString| {
        let translation = translate(&source);
        context.key_order.note(translation.keys);
        Ok(BString::from(translation.lua))
    })?;
    native.define("home", |_, context, chunk: String| Ok(context.homes.borrow().get(&chunk).cloned()))?;
    native.define("enter", |_, context, directory: BString| {
        context.enter(context.name_from_root(&directory))
    })?;
    native.define("leave", |_, context, previous: BString| context.enter(previous))?;
    native.define("plain_error", |lua, _, error: Value| match error {
        Value::Error(error) => lua.create_string(message(&error)).map(Value::String),
        other => Ok(other),
    })?;
    native.define("keys", |lua, context, table: Table| context.key_order.keys(lua, &table))?;
    native.define("render", |_, context, value: Value| {
        let mut text = BString::default();
        context.key_order.render(&value, &mut text, 0).map(|()| text)
    })?;
    native.define("sum", |_, context, (left, right): (Value, Value)| {
        Ok(context.sets.sum(context.flatten(&left)?, context.flatten(&right)?))
    })?;
    native.define("members", |_, context, set: Value| Ok(context.sets.members(context.flatten(&set)?)))?;
    native.define("describe", |_, context, set: Value| Ok(context.sets.describe(context.flatten(&set)?)))?;
    native.define("setenv", |_, _, (name, value): (BString, BString)| {
        if name.is_empty() || name.find_byteset(b"=\0").is_some() || value.contains(&0) {
            return Ok((None, Some("setenv: invalid argument")));
        }
        // SAFETY: no other thread reads the environment. Lua never runs beside the threads of a build's jobs, and
        // the one that relays output under `--json` only reads, polls and writes.
        unsafe { std::env::set_var(as_path(&name), as_path(&value)) };
        Ok((Some(true), None))
    })
}
