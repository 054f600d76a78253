//! Lua values as text and as lists, and the order of a table's keys.

use std::cell::RefCell;
use std::io::Write;

use bstr::BString;
use mlua::{Error, FromLua, IntoLua, Lua, Result, Table, Value};
use rustc_hash::FxHashMap;

const DEEPEST: usize = 100;
const LIST_METATABLE: &str = "knit.list";

/// The depth for the items of a table that is at `depth`.
pub fn deeper(depth: usize) -> Result<usize> {
    if depth < DEEPEST { Ok(depth + 1) } else { Err(Error::runtime("a table contains itself")) }
}

/// Knit's Lua walks a table in the order of insertion, which LuaJIT forgets. Its own order changes from run to
/// run, and recipes would change with it. The order in which the source first assigns the keys comes close.
#[derive(Default)]
pub struct KeyOrder(RefCell<FxHashMap<Vec<u8>, usize>>);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Index(i64),
    Written(usize),
    Spelled(Vec<u8>),
    Other,
}

impl KeyOrder {
    pub fn note(&self, keys: Vec<Vec<u8>>) {
        let mut ranks = self.0.borrow_mut();
        for key in keys {
            let next = ranks.len();
            ranks.entry(key).or_insert(next);
        }
    }

    /// What `convert` makes of each key and value. mlua can hold only a few thousand Lua values at once, so the
    /// results must not be such.
    pub fn entries<T>(
        &self,
        table: &Table,
        mut convert: impl FnMut(Value, Value) -> Result<T>,
    ) -> Result<Vec<T>> {
        // `purity.lua` keeps some tables empty until they are listed.
        if let Some(metatable) = table.metatable()
            && let Value::Function(fill) = metatable.raw_get("__fill")?
        {
            fill.call::<()>(())?;
        }
        let mut entries = Vec::with_capacity(table.raw_len());
        table.for_each(|key, value| {
            entries.push((self.rank(&key), convert(key, value)?));
            Ok(())
        })?;
        entries.sort_by(|left, right| left.0.cmp(&right.0));
        Ok(entries.into_iter().map(|(_, entry)| entry).collect())
    }

    pub fn keys(&self, lua: &Lua, table: &Table) -> Result<Table> {
        let (unsorted, sorted) = (lua.create_table()?, lua.create_table()?);
        for place in self.entries(table, |key, _| unsorted.raw_push(key).map(|()| unsorted.raw_len()))? {
            sorted.raw_push(unsorted.raw_get::<Value>(place)?)?;
        }
        Ok(sorted)
    }

    fn rank(&self, key: &Value) -> Rank {
        match key {
            Value::Integer(index) => Rank::Index(*index),
            Value::String(name) => match self.0.borrow().get(&*name.as_bytes()) {
                Some(rank) => Rank::Written(*rank),
                None => Rank::Spelled(name.as_bytes().to_vec()),
            },
            _ => Rank::Other,
        }
    }

    /// Appends `value` as expansion shows it.
    pub fn render(&self, value: &Value, text: &mut Vec<u8>, depth: usize) -> Result<()> {
        match value {
            Value::String(string) => text.extend_from_slice(&string.as_bytes()),
            Value::Integer(number) => write!(text, "{number}")?,
            Value::Number(number) if number.fract() == 0.0 => write!(text, "{}", *number as i128)?,
            Value::Table(table) if table.raw_len() > 0 => {
                for index in 1..=table.raw_len() {
                    text.extend((index > 1).then_some(b' '));
                    self.render(&table.raw_get(index)?, text, deeper(depth)?)?;
                }
            }
            Value::Table(table) => {
                let entries = self.entries(table, |key, value| {
                    let mut entry = Vec::new();
                    for (part, ending) in [(key, b'='), (value, b' ')] {
                        self.render(&part, &mut entry, deeper(depth)?)?;
                        entry.push(ending);
                    }
                    Ok(entry)
                })?;
                text.extend(entries.concat());
            }
            Value::Number(number) => {
                let rounded: f64 = format!("{number:.13e}").parse().unwrap_or(*number);
                write!(text, "{rounded}")?;
            }
            other => text.extend_from_slice(other.to_string()?.as_bytes()),
        }
        Ok(())
    }
}

/// A list of names. In Lua it is a table that has `+` and `tostring`.
pub struct List(pub Vec<BString>);

impl List {
    pub fn set_metatable(lua: &Lua, metatable: Table) -> Result<()> {
        lua.set_named_registry_value(LIST_METATABLE, metatable)
    }

    pub fn table(lua: &Lua, items: impl IntoIterator<Item = impl IntoLua>) -> Result<Table> {
        let table = lua.create_sequence_from(items)?;
        table.set_metatable(Some(lua.named_registry_value(LIST_METATABLE)?))?;
        Ok(table)
    }

    pub fn map(self, change: impl FnMut(BString) -> BString) -> Self {
        Self(self.0.into_iter().map(change).collect())
    }

    fn gather(&mut self, table: &Table, lua: &Lua, depth: usize) -> Result<()> {
        table.sequence_values().try_for_each(|item| match item? {
            Value::Table(inner) => self.gather(&inner, lua, deeper(depth)?),
            item => BString::from_lua(item, lua).map(|name| self.0.push(name)),
        })
    }
}

impl FromLua for List {
    fn from_lua(value: Value, lua: &Lua) -> Result<Self> {
        let mut list = Self(Vec::new());
        list.gather(&Table::from_lua(value, lua)?, lua, 0)?;
        Ok(list)
    }
}

impl IntoLua for List {
    fn into_lua(self, lua: &Lua) -> Result<Value> {
        Self::table(lua, self.0).map(Value::Table)
    }
}
