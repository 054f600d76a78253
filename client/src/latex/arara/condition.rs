//! The Java-like expressions of conditions and of `@{...}`.

mod syntax;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice, ByteVec};

use self::syntax::{Call, Expression, Method, Operator};
use super::Fault;
use super::cursor::Cursor;
use super::pattern::{Pattern, decode};

/// What an expression can ask about. Paths are absolute.
pub trait World {
    fn main_file(&self) -> &Path;
    /// Where a file that is named by its extension is.
    fn working_directory(&self) -> &Path;
    /// What `toFile` starts from.
    fn start_directory(&self) -> &Path;
    /// By a key such as `arg:K`.
    fn session(&self, key: &[u8]) -> Option<BString>;
    fn exists(&mut self, file: &Path) -> bool;
    fn read(&mut self, file: &Path) -> std::io::Result<Vec<u8>>;
    /// Asking records the new state.
    fn has_changed(&mut self, file: &Path) -> Result<bool, Fault>;
}

#[derive(Clone, PartialEq)]
enum Value {
    Boolean(bool),
    Number(i64),
    Text(BString),
    File(PathBuf),
    Session,
}

impl Value {
    fn kind(&self) -> &'static str {
        match self {
            Self::Boolean(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::Text(_) => "a string",
            Self::File(_) => "a file",
            Self::Session => "the session",
        }
    }

    fn truth(&self) -> Result<bool, Fault> {
        match self {
            Self::Boolean(truth) => Ok(*truth),
            other => Err(format!("expected true or false, but got {}", other.kind())),
        }
    }

    fn text(&self) -> Result<BString, Fault> {
        match self {
            Self::Boolean(truth) => Ok(truth.to_string().into()),
            Self::Number(number) => Ok(number.to_string().into()),
            Self::Text(text) => Ok(text.clone()),
            Self::File(file) => Ok(file.as_os_str().as_bytes().into()),
            Self::Session => Err("the session is not text; use `getSession().get('arg:NAME')`".into()),
        }
    }
}

pub fn holds(condition: &[u8], world: &mut dyn World) -> Result<bool, Fault> {
    let mut cursor = Cursor { rest: condition };
    let truth = syntax::parse(&mut cursor).and_then(|expression| match cursor.peek() {
        None => evaluate(&expression, world)?.truth(),
        Some(_) => Err(cursor.expected("an operator")),
    });
    truth.map_err(|fault| format!("bad condition `{}`: {fault}", decode(condition)))
}

/// Replaces each `@{EXPRESSION}` by its value. As in MVEL, `$` can stand for `@`, and a doubled sign is
/// the sign itself.
pub fn interpolate(text: &[u8], world: &mut dyn World) -> Result<BString, Fault> {
    expand(text, world).map_err(|fault| format!("bad expression in `{}`: {fault}", decode(text)))
}

fn expand(text: &[u8], world: &mut dyn World) -> Result<BString, Fault> {
    let mut cursor = Cursor { rest: text };
    let mut parts = Vec::new();
    while let Some(start) = cursor.rest.find_byteset("@$") {
        let mut literal = |text: &[u8]| parts.push(Expression::Literal(Value::Text(text.into())));
        literal(cursor.take(start));
        let sign = cursor.take(1);
        if cursor.rest.starts_with(b"{") {
            cursor.take(1);
            parts.push(syntax::parse(&mut cursor)?);
            cursor.require("}")?;
        } else {
            literal(sign);
            cursor.rest = cursor.rest.strip_prefix(sign).unwrap_or(cursor.rest);
        }
    }
    let mut expanded = BString::default();
    for part in parts {
        expanded.push_str(evaluate(&part, world)?.text()?);
    }
    expanded.push_str(cursor.rest);
    Ok(expanded)
}

fn evaluate(expression: &Expression, world: &mut dyn World) -> Result<Value, Fault> {
    match expression {
        Expression::Literal(value) => Ok(value.clone()),
        Expression::Not(operand) => Ok(Value::Boolean(!evaluate(operand, world)?.truth()?)),
        Expression::Choice(parts) => {
            let [test, then, otherwise] = &**parts;
            let chosen = if evaluate(test, world)?.truth()? { then } else { otherwise };
            evaluate(chosen, world)
        }
        Expression::Operations(first, rest) => {
            let first = evaluate(first, world)?;
            rest.iter().try_fold(first, |left, (operator, right)| operate(left, *operator, right, world))
        }
        Expression::Call(function) => call(None, function, world),
        Expression::Members(owner, members) => {
            let owner = evaluate(owner, world)?;
            members.iter().try_fold(owner, |owner, member| call(Some(owner), member, world))
        }
    }
}

fn operate(
    left: Value,
    operator: Operator,
    right: &Expression,
    world: &mut dyn World,
) -> Result<Value, Fault> {
    let mut right = || evaluate(right, world);
    Ok(match operator {
        Operator::Or => Value::Boolean(left.truth()? || right()?.truth()?),
        Operator::And => Value::Boolean(left.truth()? && right()?.truth()?),
        // As in MVEL, the `'1'` of a call property equals `1`.
        Operator::Equal => Value::Boolean(left.text()? == right()?.text()?),
        Operator::Unequal => Value::Boolean(left.text()? != right()?.text()?),
        Operator::Plus => match (left, right()?) {
            (Value::Number(left), Value::Number(right)) => Value::Number(left.wrapping_add(right)),
            (left, right) => Value::Text(bstr::concat([left.text()?, right.text()?]).into()),
        },
    })
}

/// The owner of a member counts as its first argument.
fn call(owner: Option<Value>, call: &Call, world: &mut dyn World) -> Result<Value, Fault> {
    use Value::{Boolean, File, Session, Text};
    let given = call.arguments.iter().map(|argument| evaluate(argument, world));
    let arguments = owner.into_iter().map(Ok).chain(given).collect::<Result<Vec<_>, _>>()?;
    let name = |part: Option<&OsStr>| Text(part.unwrap_or_default().as_bytes().into());
    Ok(match (call.method, &arguments[..]) {
        (Method::Exists | Method::Missing, [file @ (Text(_) | File(_))]) => {
            let file = locate(file, world)?;
            Boolean(world.exists(&file) == (call.method == Method::Exists))
        }
        (Method::Changed | Method::Unchanged, [file @ (Text(_) | File(_))]) => {
            let file = locate(file, world)?;
            Boolean(world.has_changed(&file)? == (call.method == Method::Changed))
        }
        (Method::Found, [file @ (Text(_) | File(_)), Text(pattern)]) => {
            let file = locate(file, world)?;
            let text = world.read(&file).map_err(|error| {
                format!("cannot read {}: {error}; test it with `exists` first", file.display())
            })?;
            Boolean(Pattern::new(&decode(pattern), text.len())?.end_of_match(&text)?.is_some())
        }
        (Method::ToFile, [Text(path)]) => File(world.start_directory().join(OsStr::from_bytes(path))),
        (Method::MainFile, []) => File(world.main_file().into()),
        (Method::Basename, [file @ (Text(_) | File(_))]) => {
            name(Path::new(OsStr::from_bytes(&file.text()?)).file_stem())
        }
        (Method::FileName, [File(file)]) => name(file.file_name()),
        (Method::Session, []) => Session,
        (Method::Get, [Session, Text(key)]) => {
            Text(world.session(key).ok_or_else(|| {
                format!("the session has no `{key}`; `-P NAME=VALUE` sets the key `arg:NAME`")
            })?)
        }
        (Method::Contains, [Session, Text(key)]) => Boolean(world.session(key).is_some()),
        (Method::Contains, [Text(text), Text(part)]) => Boolean(text.contains_str(part)),
        (Method::ToString, [value]) => Text(value.text()?),
        _ => {
            let kinds: Vec<_> = arguments.iter().map(Value::kind).collect();
            return Err(format!("`{}` does not apply to {}", call.name, kinds.join(" and ")));
        }
    })
}

/// A string stands for the main file with that extension.
fn locate(file: &Value, world: &dyn World) -> Result<PathBuf, Fault> {
    if let Value::File(file) = file {
        return Ok(file.clone());
    }
    let mut name = world.main_file().file_stem().unwrap_or_default().to_owned();
    name.push(".");
    name.push(OsStr::from_bytes(&file.text()?));
    Ok(world.working_directory().join(name))
}
