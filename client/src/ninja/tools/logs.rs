//! The tools that show or rewrite ninja's logs: `deps`, `recompact` and `restat`.

use super::Outcome;
use super::invocation::{Invocation, goals_with_deps};
use crate::ninja::fault::{Fault, bytes, reason};
use crate::ninja::log_file::mtime;
use crate::ninja::manifest::Manifest;
use crate::ninja::options::Grammar;
use crate::ninja::{deps_log, log};

fn has_deps(manifest: &Manifest, output: &[u8]) -> bool {
    manifest.maker(output).is_some_and(|edge| manifest.flag(edge, "deps"))
}

fn rewrite_fault(error: std::io::Error) -> Fault {
    Fault::error(bytes!("failed recompaction: ", reason(&error)))
}

pub fn deps(invocation: &Invocation) -> Outcome {
    let (manifest, deps) = &invocation.manifest_with_deps()?;
    let outputs: Vec<_> = match invocation.words {
        [] => deps.paths().iter().filter(|path| has_deps(manifest, path)).collect(),
        words => {
            goals_with_deps(manifest, deps, words)?.into_iter().map(|node| manifest.name(node)).collect()
        }
    };
    for output in outputs {
        let Some(record) = deps.get(output) else {
            invocation.line(bytes!(output, ": deps not found"))?;
            continue;
        };
        let now = mtime(output);
        let state = if now == 0 || now > record.mtime { "STALE" } else { "VALID" };
        let facts = format!(": #deps {}, deps mtime {} ({state})", record.inputs.len(), record.mtime);
        invocation.line(bytes!(output, facts))?;
        record.inputs.iter().try_for_each(|input| invocation.line(bytes!("    ", input)))?;
        invocation.line("")?;
    }
    Ok(0)
}

pub fn recompact(invocation: &Invocation) -> Outcome {
    let manifest = &invocation.manifest()?;
    let builddir = invocation.builddir(manifest)?;
    // `cleandead` needs the entry of a file that is still there.
    log::recompact(&builddir, |output| manifest.maker(output).is_some() || mtime(output) != 0)
        .and_then(|()| deps_log::recompact(&builddir, |output| has_deps(manifest, output)))
        .map_err(rewrite_fault)?;
    Ok(0)
}

/// As in ninja, it does not read the manifest, and so knows no `builddir`.
pub fn restat(invocation: &Invocation) -> Outcome {
    let request = invocation.request(Grammar::letters(b"h"), "usage: ninja -t restat [outputs]\n")?;
    log::restat(b"", &request.words).map_err(rewrite_fault)?;
    Ok(0)
}
