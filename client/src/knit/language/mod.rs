//! The language of Knitfiles: Lua, with `$` rules, `:=` strings and their expansion.

mod builtins;
mod caller;
mod expand;
mod glob;
mod package;
mod parse;
mod sets;
mod template;
#[cfg(test)]
mod tests;
mod translate;
mod values;

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::path::Path;
use std::rc::Rc;

use bstr::{BString, ByteSlice};
use lmake_proto::checksum::Checksum;
use lmake_proto::origin::Finding;
use lmake_proto::path::{as_bytes, as_path, below, is_absolute, join, normalize};
use mlua::chunk::ChunkMode;
use mlua::{Error, Function, Lua, LuaOptions, RegistryKey, StdLib, Value};
use rustc_hash::FxHashMap;

use self::parse::Dialect;
use self::sets::{Set, Sets};
use self::values::KeyOrder;
use super::Fault;
use super::rule::{Buildset, Rule};
use super::settings::Settings;
use crate::inputs::{Inputs, Query};

pub struct Interpreter {
    /// Never closed: the process ends soon after, and finalising each rule would only delay that.
    lua: ManuallyDrop<Lua>,
    context: Rc<Context>,
}

/// The variables that only the second pass knows. Names are from the buildset's directory.
#[derive(Default)]
pub struct Specials<'a> {
    pub inputs: &'a [BString],
    pub outputs: &'a [BString],
    /// What `%` matched.
    pub stem: Option<&'a [u8]>,
    /// For a regex rule: the whole name, then the groups.
    pub groups: &'a [BString],
    pub depfile: Option<&'a [u8]>,
}

impl Interpreter {
    /// The current directory must be the root.
    pub fn new(settings: &Settings, inputs: &Inputs) -> Result<Self, Fault> {
        let root = std::env::current_dir().map_err(|error| format!("no current directory: {error}"))?;
        let context = Context {
            root: as_bytes(&root).into(),
            shell: settings.shell.clone(),
            inputs: inputs.clone(),
            ..Context::default()
        };
        let context = Rc::new(context);
        // Without the `jit` library the compiler stays off. It would discard locals that only a `$name` reads.
        let libraries =
            StdLib::TABLE | StdLib::STRING | StdLib::MATH | StdLib::IO | StdLib::OS | StdLib::PACKAGE;
        // SAFETY: mlua distrusts the `debug` library, with which a script can break the interpreter. Knitfiles
        // expect it, and can run any program as it is.
        let lua = unsafe { Lua::unsafe_new_with(libraries | StdLib::DEBUG, LuaOptions::default()) };
        builtins::install(&lua, &context, settings).map_err(|error| message(&error))?;
        Ok(Self { lua: ManuallyDrop::new(lua), context })
    }

    /// `None` if the Knitfile returns nothing. There is one buildset for each directory, and the first is
    /// the returned one's own. `shown` is what messages call the file.
    pub fn evaluate(&self, knitfile: &Path, shown: &str) -> Result<Option<Vec<Buildset>>, Fault> {
        let Self { lua, context } = self;
        let returned = context
            .read(as_bytes(knitfile))
            .and_then(|source| context.load(lua, &source, shown, &context.root)?.call::<Value>(()))
            .map_err(|error| message(&error))?;
        match (Set::of(&returned), &returned) {
            (Some(set), _) if context.sets.buildset(set).is_some() => context.sets.collect(set).map(Some),
            (_, Value::Nil) => Ok(None),
            (_, Value::String(text)) => Err(text.to_string_lossy()),
            (Some(_), _) => {
                Err("invalid return value: rules, where a buildset is needed: return b{...}".into())
            }
            (None, other) => {
                let kind = other.type_name().replace("integer", "number");
                Err(format!("invalid return value: a {kind}, where a buildset is needed: return b{{...}}"))
            }
        }
    }

    pub fn inputs(&self) -> &Inputs {
        &self.context.inputs
    }

    /// The second pass.
    pub fn expand_recipe(&self, recipe: &[BString], specials: &Specials) -> Result<Vec<BString>, Fault> {
        self.context.expand_recipe(&self.lua, recipe, specials).map_err(|error| message(&error))
    }
}

/// Rules with no `$` before them and no expansion, as in a depfile.
pub fn parse_rules(text: &[u8], file: &str) -> Result<Vec<Rule>, Fault> {
    parse::parse(&translate::clean(text), file, 1, Dialect::Depfile)
}

/// What the built-ins share.
#[derive(Default)]
struct Context {
    /// Absolute.
    root: BString,
    /// The current one, in the form of a buildset's.
    directory: RefCell<BString>,
    shell: BString,
    inputs: Inputs,
    sets: Sets,
    key_order: KeyOrder,
    /// Compiled, by their text.
    expressions: RefCell<FxHashMap<Vec<u8>, RegistryKey>>,
    /// The absolute directory of each loaded file, by its chunk's name, for `dcall`.
    homes: RefCell<FxHashMap<String, BString>>,
    /// How many built-ins are running, one inside the other.
    depth: Cell<usize>,
}

impl Context {
    /// LuaJIT does not watch the native stack, which a recursion through `eval` or `f` would exhaust.
    fn nested<T>(&self, call: impl FnOnce() -> mlua::Result<T>) -> mlua::Result<T> {
        const DEEPEST: usize = 50;
        let depth = self.depth.get();
        if depth == DEEPEST {
            return Err(Error::runtime("stack overflow: an expression keeps evaluating itself"));
        }
        self.depth.set(depth + 1);
        let result = call();
        self.depth.set(depth);
        result
    }

    fn load(&self, lua: &Lua, source: &[u8], shown: &str, home: &[u8]) -> mlua::Result<Function> {
        let translation = translate::translate(source);
        self.key_order.note(translation.keys);
        let name = format!("@{shown}");
        self.homes.borrow_mut().insert(name.clone(), home.into());
        lua.load(translation.lua).set_name(name).set_mode(ChunkMode::Text).into_function()
    }

    /// `path` is from the current directory, which is named as it was entered: a link on the way may change.
    fn note(&self, path: &[u8], query: Query) -> Finding {
        self.inputs.note(&as_path(&self.absolute(b".")).join(as_path(path)), query)
    }

    fn note_file(&self, path: &[u8]) {
        // A directory has no content, but opening it succeeds.
        if self.note(path, Query::Content) == Finding::Content(Checksum::ABSENT) {
            self.note(path, Query::Exists);
        }
    }

    fn read(&self, path: &[u8]) -> mlua::Result<Vec<u8>> {
        self.note_file(path);
        std::fs::read(as_path(path)).map_err(|error| {
            let reason = error.to_string().to_lowercase();
            let reason = reason.split(" (os error").next().unwrap_or_default();
            Error::runtime(format!("open {}: {reason}", path.as_bstr()))
        })
    }

    fn flatten(&self, value: &Value) -> mlua::Result<Set> {
        self.sets.flatten(value, &self.key_order, 0)
    }

    fn absolute(&self, path: &[u8]) -> BString {
        resolve(&resolve(&self.root, &self.directory.borrow()), path)
    }

    /// `path`, which is from the current directory, in the form of a buildset's directory.
    fn name_from_root(&self, path: &[u8]) -> BString {
        match below(&self.root, &self.absolute(path)) {
            Some(inside) => inside.into(),
            None => resolve(&self.directory.borrow(), path),
        }
    }

    /// Takes a directory from the root, and returns the one that it left.
    fn enter(&self, directory: BString) -> mlua::Result<BString> {
        let path = resolve(&self.root, &directory);
        self.inputs.note(as_path(&path), Query::Exists);
        std::env::set_current_dir(as_path(&path)).map_err(|error| {
            // The cause is not on record, and the Knitfile may catch the error.
            self.inputs.mark_volatile();
            Error::runtime(format!("cannot enter {directory}: {error}"))
        })?;
        Ok(self.directory.replace(directory))
    }
}

fn resolve(directory: &[u8], path: &[u8]) -> BString {
    if is_absolute(path) { normalize(path) } else { normalize(&join(directory, path)) }
}

/// What went wrong, without mlua's wrapping and traceback.
fn message(error: &Error) -> Fault {
    match error {
        Error::CallbackError { cause, .. } => message(cause),
        Error::RuntimeError(text) | Error::SyntaxError { message: text, .. } => {
            text.split("\nstack traceback:").next().unwrap_or_default().to_owned()
        }
        Error::FromLuaConversionError { from, to, .. } => {
            format!("{} expected, got {from}", to.replace("BString", "string"))
        }
        other => other.to_string(),
    }
}
