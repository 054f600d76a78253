//! The `knit` package.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::rc::Rc;

use bstr::{BString, ByteSlice};
use lmake_proto::path::{as_bytes, as_path, shell_quote};
use mlua::{Error, Lua, Result, Table, Value, Variadic};
use rustc_hash::FxHashSet;

use super::builtins::Library;
use super::glob::{Note, glob, join, recursive_glob};
use super::values::List;
use super::{Context, Settings};
use crate::knit::graph::go_regex;

pub fn create(lua: &Lua, context: &Rc<Context>, settings: &Settings) -> Result<Table> {
    let knit = Library { lua, context, table: lua.create_table()? };
    knit.define("repl", |_, _, (list, pattern, replacement): (List, String, BString)| {
        let regex = go_regex::compile(&pattern).map_err(Error::runtime)?;
        Ok(list.map(|name| regex.replace_all(&name, replacement.as_slice()).as_ref().into()))
    })?;
    knit.define("extrepl", |_, _, (list, old, new): (List, BString, BString)| {
        Ok(list.map(|name| match name.strip_suffix(old.as_slice()) {
            Some(stem) => [stem, &new].concat().into(),
            None => name,
        }))
    })?;
    knit.define("filterout", |_, _, (mut list, excluded): (List, List)| {
        let excluded: FxHashSet<_> = excluded.0.into_iter().collect();
        list.0.retain(|name| !excluded.contains(name));
        Ok(list)
    })?;
    knit.define("prefix", |_, _, (list, prefix): (List, BString)| {
        Ok(list.map(|name| bstr::concat([&prefix, &name]).into()))
    })?;
    knit.define("suffix", |_, _, (list, suffix): (List, BString)| {
        Ok(list.map(|name| bstr::concat([&name, &suffix]).into()))
    })?;
    knit.define("join", |lua, _, lists: Variadic<Table>| {
        let joined = List::table(lua, Vec::<Value>::new())?;
        lists.iter().flat_map(Table::sequence_values::<Value>).try_for_each(|item| joined.raw_push(item?))?;
        Ok(joined)
    })?;
    knit.define("glob", |_, context, pattern: BString| search(context, move |note| glob(&pattern, note)))?;
    knit.define("rglob", |_, context, (top, pattern): (BString, BString)| {
        search(context, move |note| recursive_glob(&top, &pattern, note))
    })?;
    knit.define("trim", |_, _, text: BString| Ok(BString::from(text.trim_with(char::is_whitespace))))?;
    knit.define("abs", |_, context, path: BString| Ok(context.absolute(&path)))?;
    knit.define("dir", |_, _, path: BString| {
        Ok(join(&path[..path.rfind_byte(b'/').map_or(0, |end| end + 1)], b""))
    })?;
    knit.define("base", |_, _, path: BString| {
        let last = path.rsplit_str("/").find(|component| !component.is_empty());
        Ok(last.map_or_else(|| join(&path, b""), BString::from))
    })?;
    knit.define("shell", |_, context, command: BString| capture(&context.shell, &command))?;
    knit.define("knit", |_, context, arguments: BString| {
        let program = shell_quote(as_bytes(&std::env::current_exe()?));
        capture(&context.shell, &bstr::join(" ", [program, arguments]))
    })?;
    knit.table.set("os", std::env::consts::OS)?;
    knit.table.set("arch", architecture())?;
    knit.table.set("flags", flags(lua, settings)?)?;
    Ok(knit.table)
}

fn search(context: &Context, find: impl Fn(Note) -> Result<Vec<BString>> + 'static) -> Result<List> {
    let names = find(&|path, query| {
        context.note(path, query);
    });
    context.inputs.note_search(names.as_deref().ok(), move || find(&|_, _| {}).ok());
    names.map(List)
}

fn capture(shell: &[u8], command: &[u8]) -> Result<BString> {
    let output = Command::new(as_path(shell)).arg("-c").arg(as_path(command)).stderr(Stdio::null()).output();
    let output =
        output.map_err(|error| Error::runtime(format!("cannot run {}: {error}", shell.as_bstr())))?;
    match output.status.code() {
        Some(0) => Ok(output.stdout.trim_ascii().into()),
        Some(code) => Err(Error::runtime(format!("exit status {code}"))),
        None => Err(Error::runtime(format!("signal: {}", output.status.signal().unwrap_or_default()))),
    }
}

/// As Go names it.
fn architecture() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        "x86" => "386",
        other => other,
    }
}

fn flags(lua: &Lua, settings: &Settings) -> Result<Table> {
    let (tool, tool_arguments) = settings.tool.split_at(settings.tool.len().min(1));
    let flags = lua.create_table()?;
    flags.set("Knitfile", settings.knitfile.clone())?;
    flags.set("Ncpu", settings.threads)?;
    flags.set("DryRun", settings.dry_run)?;
    flags.set("RunDir", settings.directory.clone())?;
    flags.set("Always", settings.always)?;
    flags.set("Quiet", settings.quiet)?;
    flags.set("Style", settings.style.as_str())?;
    flags.set("CacheDir", settings.cache.clone())?;
    flags.set("Hash", settings.hash)?;
    flags.set("Updated", List(settings.updated.clone()))?;
    flags.set("Shell", settings.shell.clone())?;
    flags.set("KeepGoing", settings.keep_going)?;
    flags.set("Tool", tool.first().cloned().unwrap_or_default())?;
    flags.set("ToolArgs", List(tool_arguments.to_vec()))?;
    Ok(flags)
}
