//! Replaces `$name` and `$(expression)`: in rules, in strings, and in recipes once the graph is known.

use bstr::{BString, ByteSlice};
use mlua::{Error, Function, Lua, Result, Value};

use super::caller::{Caller, EXPRESSION, Variable};
use super::template::{Piece, pieces};
use super::translate::{indentation, translate};
use super::values::List;
use super::{Context, Specials, message};

/// The prelude's function that runs an expression, and tells which nil global it read.
pub const WATCH: &str = "knit.watch";

#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    /// Leaves `$$`, and whatever fails, to the second pass.
    Rule,
    /// `expand`: leaves what fails as it is written.
    Lenient,
    /// `f` and `:=`.
    Strict,
}

impl Context {
    pub(super) fn expand(&self, lua: &Lua, caller: &Caller, text: &[u8], pass: Pass) -> Result<BString> {
        let mut expanded = Vec::with_capacity(text.len() + 32);
        let mut locals_are_copied = false;
        for (piece, written) in pieces(text) {
            let start = expanded.len();
            let outcome = match piece {
                Piece::Dollar if pass != Pass::Rule => {
                    expanded.push(b'$');
                    continue;
                }
                Piece::Text | Piece::Dollar => Ok(false),
                Piece::Variable(name) => match self.append_variable(caller, name, &mut expanded) {
                    Ok(false) if pass == Pass::Strict => Err(unknown_variable(name)),
                    outcome => outcome,
                },
                Piece::Expression(code) => {
                    if !std::mem::replace(&mut locals_are_copied, true) {
                        caller.copy_locals_to_globals()?;
                    }
                    let can_wait = pass == Pass::Rule && ends_in_recipe(&expanded);
                    self.append_expression(lua, caller, code, can_wait, &mut expanded)
                }
            };
            match outcome {
                Ok(true) => {}
                Err(error) if pass == Pass::Strict => return Err(error),
                _ => {
                    expanded.truncate(start);
                    expanded.extend_from_slice(written);
                }
            }
        }
        Ok(expanded.into())
    }

    /// The second pass. It enters Lua only for a global or an expression.
    pub(super) fn expand_recipe(
        &self,
        lua: &Lua,
        recipe: &[BString],
        specials: &Specials,
    ) -> Result<Vec<BString>> {
        let nobody = Caller::nobody(lua);
        let mut hidden_globals = Vec::new();
        let expand_command = |command: &BString| {
            let mut expanded = Vec::with_capacity(command.len() + 64);
            for (piece, written) in pieces(command) {
                match piece {
                    Piece::Text => expanded.extend_from_slice(written),
                    Piece::Dollar => expanded.push(b'$'),
                    Piece::Variable(name) => {
                        if !specials.append(name, &mut expanded)
                            && !self.append_variable(&nobody, name, &mut expanded)?
                        {
                            return Err(unknown_variable(name));
                        }
                    }
                    Piece::Expression(code) => {
                        if hidden_globals.is_empty() {
                            hidden_globals = swap_globals(lua, specials.to_lua(lua)?)?;
                        }
                        self.append_expression(lua, &nobody, code, false, &mut expanded)?;
                    }
                }
            }
            Ok(expanded.into())
        };
        let commands = recipe.iter().map(expand_command).collect();
        swap_globals(lua, hidden_globals)?;
        commands
    }

    /// False if it is nil.
    fn append_variable(&self, caller: &Caller, name: &[u8], text: &mut Vec<u8>) -> Result<bool> {
        caller.variable(name, |variable| {
            match variable {
                Variable::Nil => return Ok(false),
                Variable::Text(value) => text.extend_from_slice(value),
                Variable::Other(value) => self.key_order.render(&value, text, 0)?,
            }
            Ok(true)
        })?
    }

    /// False if it waits for the second pass, by when a global that it missed may be set. It does not wait if it
    /// copes with the nil and needs a local, which would be gone by then.
    fn append_expression(
        &self,
        lua: &Lua,
        caller: &Caller,
        code: &[u8],
        can_wait: bool,
        text: &mut Vec<u8>,
    ) -> Result<bool> {
        let failure = |fault: &str| {
            let fault = fault.strip_prefix("expression:1: ").unwrap_or(fault);
            Error::runtime(format!("expand: {fault}, in $({})", code.as_bstr()))
        };
        let function = self.compile(lua, code).map_err(|error| failure(&message(&error)))?;
        let watch: Function = lua.named_registry_value(WATCH)?;
        let (missed, succeeded, value): (Option<BString>, bool, Value) = watch.call((function, can_wait))?;
        if !succeeded {
            return Err(failure(&value.to_string()?));
        }
        if let Some(name) = missed {
            if value.is_nil() {
                return Err(failure(&format!("attempt to access undeclared global '{name}'")));
            }
            let mut words = code.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_');
            if can_wait && !words.any(|word| caller.has_local(word)) {
                return Ok(false);
            }
        }
        self.key_order.render(&value, text, 0).map(|()| true)
    }

    pub(super) fn compile(&self, lua: &Lua, code: &[u8]) -> Result<Function> {
        if let Some(key) = self.expressions.borrow().get(code) {
            return lua.registry_value(key);
        }
        let source = translate(&[b"return ", code].concat());
        self.key_order.note(source.keys);
        let function = lua.load(source.lua).set_name(EXPRESSION).into_function()?;
        self.expressions.borrow_mut().insert(code.to_vec(), lua.create_registry_value(&function)?);
        Ok(function)
    }
}

fn unknown_variable(name: &[u8]) -> Error {
    Error::runtime(format!("expand: variable '{}' does not exist", name.as_bstr()))
}

/// Whether the last line of a rule's `text` belongs to a recipe.
fn ends_in_recipe(text: &[u8]) -> bool {
    let start = text.rfind_iter("\n").find(|end| !text[..*end].ends_with(b"\\")).map_or(0, |end| end + 1);
    let line = &text[start..];
    start > 0 && indentation(line) > 0
        || line.split_once_str(":").is_some_and(|(_, rest)| rest.contains(&b'>'))
}

/// Sets globals, and returns what they were.
fn swap_globals(lua: &Lua, mut variables: Vec<(String, Value)>) -> Result<Vec<(String, Value)>> {
    for (name, value) in &mut variables {
        let globals = lua.globals();
        let old = globals.raw_get(name.as_str())?;
        globals.raw_set(name.as_str(), std::mem::replace(value, old))?;
    }
    Ok(variables)
}

impl Specials<'_> {
    /// False if there is none of this name.
    fn append(&self, name: &[u8], text: &mut Vec<u8>) -> bool {
        let words = match name {
            b"input" | b"inputs" => self.inputs,
            b"output" | b"outputs" => self.outputs,
            b"matches" if !self.groups.is_empty() => self.groups,
            _ => return self.word(name).map(|word| text.extend_from_slice(word)).is_some(),
        };
        for (index, word) in words.iter().enumerate() {
            text.extend((index > 0).then_some(b' '));
            text.extend_from_slice(word);
        }
        true
    }

    fn word(&self, name: &[u8]) -> Option<&[u8]> {
        match name {
            b"match" => self.stem,
            b"dep" => self.depfile,
            _ => Some(self.groups.get(name.strip_prefix(b"match")?.to_str().ok()?.parse::<usize>().ok()?)?),
        }
    }

    fn to_lua(&self, lua: &Lua) -> Result<Vec<(String, Value)>> {
        let mut variables = Vec::new();
        let groups = (0..self.groups.len()).map(|index| format!("match{index}"));
        for name in ["input", "output", "match", "dep"].map(String::from).into_iter().chain(groups) {
            let mut text = Vec::new();
            if self.append(name.as_bytes(), &mut text) {
                variables.push((name, Value::String(lua.create_string(text)?)));
            }
        }
        let matches = (!self.groups.is_empty()).then_some(("matches", self.groups));
        for (name, words) in [("inputs", self.inputs), ("outputs", self.outputs)].into_iter().chain(matches) {
            let list = List::table(lua, words.iter().map(|word| word.as_bstr()))?;
            variables.push((name.into(), Value::Table(list)));
        }
        Ok(variables)
    }
}
