//! Parses an expression whole, so that a mistake is reported even in a part that is not evaluated.

use bstr::BString;

use super::Value;
use crate::latex::arara::Fault;
use crate::latex::arara::cursor::{Cursor, bad_escape};

const MAX_DEPTH: usize = 64;

/// Chains are lists, so that only nesting, which is bounded, costs stack.
pub(super) enum Expression {
    Literal(Value),
    Not(Box<Expression>),
    /// `test ? then : otherwise`.
    Choice(Box<[Expression; 3]>),
    Operations(Box<Expression>, Vec<(Operator, Expression)>),
    Call(Call),
    Members(Box<Expression>, Vec<Call>),
}

pub(super) struct Call {
    pub name: String,
    pub method: Method,
    pub arguments: Vec<Expression>,
}

#[derive(Clone, Copy)]
pub(super) enum Operator {
    Or,
    And,
    Equal,
    Unequal,
    Plus,
}

/// From the loosest to the tightest.
const OPERATORS: &[&[(&str, Operator)]] = &[
    &[("||", Operator::Or)],
    &[("&&", Operator::And)],
    &[("==", Operator::Equal), ("!=", Operator::Unequal)],
    &[("+", Operator::Plus)],
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    Exists,
    Missing,
    Found,
    Changed,
    Unchanged,
    ToFile,
    MainFile,
    Basename,
    Session,
    FileName,
    Get,
    Contains,
    ToString,
}

/// A name, and how many arguments it takes.
type Signature = (&'static str, usize, Method);

const FUNCTIONS: &[Signature] = &[
    ("exists", 1, Method::Exists),
    ("missing", 1, Method::Missing),
    ("found", 2, Method::Found),
    ("changed", 1, Method::Changed),
    ("unchanged", 1, Method::Unchanged),
    ("toFile", 1, Method::ToFile),
    ("currentFile", 0, Method::MainFile),
    ("getOriginalReference", 0, Method::MainFile),
    ("getBasename", 1, Method::Basename),
    ("getSession", 0, Method::Session),
];

const MEMBERS: &[Signature] = &[
    ("fileName", 0, Method::FileName),
    ("getFileName", 0, Method::FileName),
    ("get", 1, Method::Get),
    ("contains", 1, Method::Contains),
    ("toString", 0, Method::ToString),
];

/// Stops before the first thing that cannot continue the expression.
pub(super) fn parse(cursor: &mut Cursor) -> Result<Expression, Fault> {
    choice(cursor, 0)
}

fn choice(cursor: &mut Cursor, depth: usize) -> Result<Expression, Fault> {
    let test = operations(cursor, OPERATORS, depth)?;
    if !cursor.eat("?") {
        return Ok(test);
    }
    let then = choice(cursor, depth + 1)?;
    cursor.require(":")?;
    Ok(Expression::Choice(Box::new([test, then, choice(cursor, depth + 1)?])))
}

fn operations(
    cursor: &mut Cursor,
    levels: &[&[(&str, Operator)]],
    depth: usize,
) -> Result<Expression, Fault> {
    let Some((level, tighter)) = levels.split_first() else { return operand(cursor, depth) };
    let first = operations(cursor, tighter, depth)?;
    let mut rest = Vec::new();
    while let Some(&(_, operator)) = level.iter().find(|(sign, _)| cursor.eat(sign)) {
        rest.push((operator, operations(cursor, tighter, depth)?));
    }
    Ok(if rest.is_empty() { first } else { Expression::Operations(Box::new(first), rest) })
}

fn operand(cursor: &mut Cursor, depth: usize) -> Result<Expression, Fault> {
    if depth > MAX_DEPTH {
        return Err(format!("it nests more than {MAX_DEPTH} deep"));
    }
    if cursor.eat("!") {
        return Ok(Expression::Not(Box::new(operand(cursor, depth + 1)?)));
    }
    let owner = primary(cursor, depth)?;
    let mut members = Vec::new();
    while cursor.eat(".") {
        let name = cursor.word();
        members.push(call(cursor, name, MEMBERS, depth)?);
    }
    Ok(if members.is_empty() { owner } else { Expression::Members(Box::new(owner), members) })
}

fn primary(cursor: &mut Cursor, depth: usize) -> Result<Expression, Fault> {
    if cursor.eat("(") {
        let inner = choice(cursor, depth + 1)?;
        return cursor.require(")").map(|()| inner);
    }
    if let Some(quote @ (b'\'' | b'"')) = cursor.peek() {
        cursor.next_byte();
        return Ok(Expression::Literal(Value::Text(string(cursor, quote)?)));
    }
    let word = cursor.word();
    match word.parse().map(Value::Boolean).or_else(|_| word.parse().map(Value::Number)) {
        Ok(value) => Ok(Expression::Literal(value)),
        Err(_) => call(cursor, word, FUNCTIONS, depth).map(Expression::Call),
    }
}

fn call(cursor: &mut Cursor, name: String, known: &[Signature], depth: usize) -> Result<Call, Fault> {
    if name.is_empty() {
        return Err(cursor.expected("a value or a method"));
    }
    let Some(&(_, count, method)) = known.iter().find(|(known, ..)| *known == name) else {
        let names: Vec<_> = known.iter().map(|(name, ..)| *name).collect();
        return Err(format!("unknown method `{name}`; lmake-arara has {}", names.join(", ")));
    };
    let mut arguments = Vec::new();
    if name != "fileName" {
        cursor.require("(")?;
        while !cursor.eat(")") {
            if !arguments.is_empty() && !cursor.eat(",") {
                return Err(cursor.expected("`,` or `)`"));
            }
            arguments.push(choice(cursor, depth + 1)?);
        }
    }
    if arguments.len() != count {
        let plural = if count == 1 { "" } else { "s" };
        return Err(format!("`{name}` takes {count} argument{plural}, not {}", arguments.len()));
    }
    Ok(Call { name, method, arguments })
}

fn string(cursor: &mut Cursor, quote: u8) -> Result<BString, Fault> {
    let mut text = BString::default();
    let unclosed = || format!("a closing {} is missing", char::from(quote));
    loop {
        match cursor.next_byte().ok_or_else(unclosed)? {
            byte if byte == quote => return Ok(text),
            b'\\' => match cursor.next_byte().ok_or_else(unclosed)? {
                byte @ (b'\\' | b'\'' | b'"') => text.push(byte),
                b'b' => text.push(0x08),
                b'f' => text.push(0x0C),
                b'n' => text.push(b'\n'),
                b'r' => text.push(b'\r'),
                b't' => text.push(b'\t'),
                b'u' => cursor.character_code(4, &mut text)?,
                other => return Err(bad_escape(other)),
            },
            byte => text.push(byte),
        }
    }
}
