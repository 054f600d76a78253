//! Reads a Lua project file.

mod queue;
mod sandbox;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bstr::BString;
use mlua::{Table, Value};

use super::Fault;
use super::directive::{FileType, default_file_types};
use super::pattern::{Pattern, decode};

pub struct Project {
    pub name: String,
    /// As written.
    pub working_directory: Option<PathBuf>,
    /// The places in the list of those that it depends on, which all come before it.
    pub dependencies: Vec<usize>,
    /// By falling priority, then by name.
    pub files: Vec<File>,
}

pub struct File {
    pub name: PathBuf,
    pub priority: i64,
    pub file_type: Option<FileType>,
    pub directives: Option<Vec<BString>>,
}

pub enum Invalid {
    /// arara then takes the file for ordinary input.
    NoProject(Fault),
    Cycle(Fault),
}

/// A project whose dependencies are still names.
struct Entry {
    project: Project,
    needs: Vec<String>,
}

/// In the order of arara's queue. `file` is what messages call the text.
pub fn read(text: &[u8], file: &str) -> Result<Vec<Project>, Invalid> {
    let entries =
        sandbox::run(text, file, |result| entries(result).map_err(|fault| format!("{file}: {fault}")));
    queue::order(entries.map_err(Invalid::NoProject)?, file)
}

fn entries(result: Value) -> Result<Vec<Entry>, Fault> {
    let Value::Table(result) = result else {
        return Err(format!("it must return a project or a list of projects, not {}", result.type_name()));
    };
    let listed: Vec<_> = values(&result).filter_map(|value| value.as_table().cloned()).collect();
    let is_lone = table(&result, "files").is_some() || (listed.is_empty() && !result.is_empty());
    if !is_lone {
        return listed.iter().map(entry).collect();
    }
    let lone = entry(&result)?;
    match lone.needs.first() {
        Some(name) => Err(format!("a lone project cannot depend on \"{name}\"; return a list that has both")),
        None => Ok(vec![lone]),
    }
}

fn entry(project: &Table) -> Result<Entry, Fault> {
    let name = string(project, "name").map_or_else(|| "Untitled project".into(), |name| decode(&name));
    let mut files: Vec<File> = Vec::new();
    for pair in table(project, "files").iter().flat_map(Table::pairs::<Value, Value>).flatten() {
        if let (Some(path), Value::Table(settings)) = (bytes(&pair.0), &pair.1) {
            let file = file(&path, settings)
                .map_err(|fault| format!("\"{}\" of project \"{name}\": {fault}", decode(&path)))?;
            files.push(file);
        }
    }
    if files.is_empty() {
        return Err(format!("project \"{name}\" has no files; write `files = {{ [\"a.tex\"] = {{}} }}`"));
    }
    files.sort_by(|left, right| right.priority.cmp(&left.priority).then_with(|| left.name.cmp(&right.name)));
    let working_directory = string(project, "workingDirectory").map(|path| OsStr::from_bytes(&path).into());
    Ok(Entry {
        needs: strings(project, "dependencies").iter().flatten().map(|name| decode(name)).collect(),
        project: Project { name, working_directory, dependencies: Vec::new(), files },
    })
}

fn priority(value: Value) -> Option<i64> {
    match value {
        Value::Integer(priority) => Some(priority),
        _ => None,
    }
}

fn file(name: &[u8], settings: &Table) -> Result<File, Fault> {
    Ok(File {
        name: OsStr::from_bytes(name).into(),
        priority: settings.raw_get("priority").ok().and_then(priority).unwrap_or(0),
        file_type: table(settings, "fileType").as_ref().map(file_type).transpose()?,
        directives: strings(settings, "directives"),
    })
}

fn file_type(settings: &Table) -> Result<FileType, Fault> {
    let extension = decode(&string(settings, "extension").ok_or("its `fileType` needs an `extension`")?);
    let Some(pattern) = string(settings, "pattern").map(|pattern| decode(&pattern)) else {
        let known = default_file_types().into_iter().find(|known| known.extension == extension);
        return known
            .ok_or_else(|| format!("its `fileType` needs a `pattern` for the new extension `{extension}`"));
    };
    Pattern::new(&pattern, 0)?;
    Ok(FileType { extension, pattern })
}

// As in arara, a value of the wrong type counts as absent. Access is raw, so no Lua code runs here.

fn bytes(value: &Value) -> Option<BString> {
    value.as_string().map(|text| text.as_bytes().to_vec().into())
}

fn string(owner: &Table, key: &str) -> Option<BString> {
    bytes(&owner.raw_get(key).ok()?)
}

fn table(owner: &Table, key: &str) -> Option<Table> {
    owner.raw_get(key).ok()
}

fn strings(owner: &Table, key: &str) -> Option<Vec<BString>> {
    Some(values(&table(owner, key)?).filter_map(|value| bytes(&value)).collect())
}

/// By position, past any holes, and then by name: Lua's own order varies from run to run.
fn values(list: &Table) -> impl Iterator<Item = Value> {
    let mut pairs: Vec<(Value, Value)> = list.pairs().flatten().collect();
    pairs.sort_by_cached_key(|(key, _)| (bytes(key), key.as_integer()));
    pairs.into_iter().map(|(_, value)| value)
}
