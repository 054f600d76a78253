//! Tries what a build needs, in a process of its own that leaves the project as it is.

mod machine;
mod services;
mod tracing;

use std::io;
use std::os::unix::ffi::OsStringExt;

use lmake_proto::Environment;
use lmake_proto::doctor::Check;
use lmake_proto::path::{MAKEFILE, as_bytes};

use crate::makefile::Makefile;
use crate::rules::installation::Installation;

pub fn examine() -> io::Result<Vec<Check>> {
    let root = std::env::current_dir()?;
    let environment: Environment =
        std::env::vars_os().map(|(name, value)| (name.into_vec().into(), value.into_vec().into())).collect();
    let has_makefile = root.join(MAKEFILE).is_file();
    // The client has just had it read.
    let installation = Installation::new(as_bytes(&root).into(), None);
    let makefile = installation.as_ref().ok().filter(|_| has_makefile).and_then(Makefile::cached);
    let description = makefile.map(|makefile| makefile.description).unwrap_or_default();

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut checks = vec![machine::system(), machine::resources(), machine::own_files(&installation)];
    tokio::task::LocalSet::new().block_on(&runtime, async {
        checks.extend(tracing::methods(&environment).await);
        checks.extend([machine::watches(has_makefile), machine::file_system(&root)]);
        checks.extend([machine::python(has_makefile).await, machine::git().await]);
        checks.extend(services::caches(&description));
        checks.extend(services::backends(&description, environment.into()).await);
    });
    Ok(checks)
}
