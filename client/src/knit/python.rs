//! Keeps the Python of a recipe from listing the project, which would make every new source rerun it.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use bstr::ByteSlice;
use lmake_proto::path::as_bytes;
use lmake_proto::{Environment, unpack};

const STARTUP_FILES: [(&str, &[u8]); 2] = [
    ("sitecustomize.py", include_bytes!("../../../server/python/sitecustomize.py")),
    ("_lmake_finders.py", include_bytes!("../../../server/python/_lmake_finders.py")),
];

/// Without it, recipes only rerun more often than they need to.
static STARTUP_DIRECTORY: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| unpack::unpack("python-startup", &STARTUP_FILES).ok());

fn names_python(command: &[u8]) -> bool {
    let is_version = |rest: &[u8]| rest.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
    let mut words = command.split(|byte| !byte.is_ascii_alphanumeric() && !b"._-".contains(byte));
    words.any(|word| word.strip_prefix(b"python").is_some_and(is_version) || word.ends_with_str(".py"))
}

/// What to add to the user's environment for one line of a recipe. Most lines get nothing.
pub fn environment(command: &[u8], root: &Path) -> Environment {
    let Some(directory) = names_python(command).then(|| STARTUP_DIRECTORY.as_ref()).flatten() else {
        return Environment::default();
    };
    let mut path = directory.clone().into_os_string();
    if let Some(inherited) = env::var_os("PYTHONPATH").filter(|inherited| !inherited.is_empty()) {
        path.push(":");
        path.push(inherited);
    }
    let variables = [("PYTHONPATH", Path::new(&path)), ("LMAKE_PROJECT_DIR", root)];
    variables.into_iter().map(|(name, value)| (name.into(), as_bytes(value).into())).collect()
}
