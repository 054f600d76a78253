//! The tools that remove what was built: `clean` and `cleandead`.
//!
//! Ninja removes whatever has the name of an output. We need .ninja_log to show that a job left the file as it
//! is; any other goes to the quarantine, and counts as removed.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use bstr::{BString, ByteSlice};
use lmake_proto::checksum::Checksum;
use lmake_proto::depfile::canonical;
use lmake_proto::path::{as_bytes, as_path, join};
use lmake_proto::removal::{Made, Proof, Quarantine, remove_empty_directory};
use lmake_proto::stamp::Status;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Outcome;
use super::invocation::{Invocation, load_dyndeps, load_log};
use crate::ninja::arguments::Verbosity;
use crate::ninja::fault::{Fault, bytes, reason};
use crate::ninja::flow::QUARANTINE;
use crate::ninja::log::{Entry, Log};
use crate::ninja::manifest::{EdgeId, Manifest, NodeId};
use crate::ninja::message;
use crate::ninja::options::Grammar;

const USAGE: &str = "usage: ninja -t clean [options] [targets]

options:
  -g     also clean files marked as ninja generator output
  -r     interpret targets as a list of rules to clean instead
";
const MILLISECOND: i64 = 1_000_000;
const SECOND: i64 = 1000 * MILLISECOND;
/// Some file systems count in steps of two seconds.
const SLACK: i64 = 2 * SECOND;

/// An entry's date may be that of the job's start.
fn is_from_job(mtime: i64, entry: &Entry) -> bool {
    let duration = i64::from(entry.end.saturating_sub(entry.start)) * MILLISECOND;
    mtime <= entry.mtime.saturating_add(duration + SLACK)
}

/// Says if there was anything to remove.
fn remove(name: &[u8], is_made: bool) -> io::Result<bool> {
    let path = as_path(name);
    let kind = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        found => found?.file_type(),
    };
    if kind.is_dir() {
        return remove_empty_directory(path).map(|()| true);
    }
    // No job makes `/dev/null`.
    if kind.is_char_device() || kind.is_block_device() {
        return Ok(false);
    }
    let proof = match Status::of(path) {
        Some(Status { stamp, .. }) if is_made => Proof::Made(Made { stamp, content: Checksum::UNKNOWN }),
        _ => Proof::None,
    };
    let mut kept_name = canonical(name);
    // It would lead out of the quarantine.
    if kept_name.starts_with(b"../") {
        kept_name = canonical(&join(as_bytes(&std::env::current_dir()?), &kept_name));
    }
    while let Some(rest) = kept_name.strip_prefix(b"/..").filter(|rest| rest.starts_with(b"/")) {
        kept_name = rest.into();
    }
    Quarantine(QUARANTINE.into()).clear(path, as_path(&kept_name), proof).map(|_| true)
}

struct Cleaner<'a> {
    invocation: &'a Invocation<'a>,
    manifest: &'a Manifest,
    log: &'a Log,
    is_verbose: bool,
    /// Whether each output was as a job left it. Its depfile needs to know once it is gone.
    verdicts: FxHashMap<BString, bool>,
    seen: FxHashSet<BString>,
    count: usize,
    has_failed: bool,
}

impl<'a> Cleaner<'a> {
    fn start(invocation: &'a Invocation<'a>, manifest: &'a Manifest, log: &'a Log) -> Result<Self, Fault> {
        let is_verbose = invocation.arguments.is_dry || invocation.arguments.verbosity == Verbosity::Verbose;
        invocation.print(if is_verbose { "Cleaning...\n" } else { "Cleaning... " })?;
        invocation.flush()?;
        let (verdicts, seen) = Default::default();
        Ok(Self { invocation, manifest, log, is_verbose, verdicts, seen, count: 0, has_failed: false })
    }

    fn finish(self) -> Outcome {
        self.invocation.line(format!("{} files.", self.count))?;
        Ok(self.has_failed.into())
    }

    fn report(&self, verb: &str, name: &[u8]) -> Result<(), Fault> {
        if self.is_verbose { self.invocation.line(bytes!(verb, " ", name)) } else { Ok(()) }
    }

    fn fail(&mut self, text: impl AsRef<[u8]>) {
        let _ = self.invocation.flush();
        message::error(text);
        self.has_failed = true;
    }

    fn is_made(&mut self, output: &[u8]) -> bool {
        let Some(entry) = self.log.entries.get(output.as_bstr()) else { return false };
        *self.verdicts.entry(output.into()).or_insert_with(|| {
            fs::symlink_metadata(as_path(output)).is_ok_and(|file| {
                is_from_job(file.mtime().saturating_mul(SECOND).saturating_add(file.mtime_nsec()), entry)
            })
        })
    }

    /// `witness` is the output whose entry speaks for the file.
    fn remove(&mut self, name: &[u8], witness: &[u8]) -> Result<(), Fault> {
        if name.is_empty() || !self.seen.insert(name.into()) {
            return Ok(());
        }
        let is_dry = self.invocation.arguments.is_dry;
        match if is_dry { Ok(as_path(name).exists()) } else { remove(name, self.is_made(witness)) } {
            Ok(true) => {
                self.count += 1;
                self.report("Remove", name)?;
            }
            Ok(false) => {}
            Err(error) => self.fail(bytes!("remove(", name, "): ", reason(&error))),
        }
        Ok(())
    }

    /// Also removes the edge's depfile and response file.
    fn remove_outputs(&mut self, edge: EdgeId, outputs: &[NodeId]) -> Result<(), Fault> {
        let manifest = self.manifest;
        for &output in outputs {
            self.remove(manifest.name(output), manifest.name(output))?;
        }
        let first = manifest.name(manifest.edge(edge).outputs()[0]);
        ["depfile", "rspfile"]
            .iter()
            .try_for_each(|key| self.remove(&manifest.path_binding(edge, key)?, first))
    }

    fn all(&mut self, with_generators: bool) -> Result<(), Fault> {
        for (edge, id) in self.manifest.edges.iter().zip(0..) {
            if !edge.is_phony() && (with_generators || !self.manifest.flag(id, "generator")) {
                self.remove_outputs(id, edge.outputs())?;
            }
        }
        Ok(())
    }

    fn rules(&mut self, rules: &[BString]) -> Result<(), Fault> {
        let manifest = self.manifest;
        let known = manifest.top_rules();
        for rule in rules {
            if !known.iter().any(|(name, _)| *name == rule) {
                self.fail(bytes!("unknown rule '", rule, "'"));
                continue;
            }
            self.report("Rule", rule)?;
            for (edge, id) in manifest.edges.iter().zip(0..).filter(|&(_, id)| rule == manifest.rule_name(id))
            {
                edge.outputs().chunks(1).try_for_each(|output| self.remove_outputs(id, output))?;
            }
        }
        Ok(())
    }

    fn targets(&mut self, targets: &[BString]) -> Result<(), Fault> {
        let (manifest, mut seen) = (self.manifest, FxHashSet::default());
        for name in targets.iter().map(|target| canonical(target)) {
            let mut stack = Vec::from_iter(manifest.find(&name));
            if name.is_empty() {
                self.fail("failed to canonicalize '': empty path");
            } else if stack.is_empty() {
                self.fail(bytes!("unknown target '", name, "'"));
            } else {
                self.report("Target", &name)?;
            }
            while let Some(node) = stack.pop() {
                let Some(id) = manifest.node(node).maker.filter(|_| seen.insert(node)) else { continue };
                if !manifest.edge(id).is_phony() {
                    self.remove_outputs(id, &[node])?;
                }
                stack.extend(manifest.edge(id).all_inputs().iter().rev());
            }
        }
        Ok(())
    }
}

pub fn clean(invocation: &Invocation) -> Outcome {
    let mut manifest = invocation.manifest()?;
    let request = invocation.request(Grammar::letters(b"hgr"), USAGE)?;
    if request.has(b'r') && request.words.is_empty() {
        return Err(Fault::error("expected a rule to clean"));
    }
    load_dyndeps(&mut manifest);
    // Ninja does not read the log here, so a bad one is no error.
    let log = Log::peek(&manifest.variable("builddir")).unwrap_or_default();
    let mut cleaner = Cleaner::start(invocation, &manifest, &log)?;
    match &request.words[..] {
        [] => cleaner.all(request.has(b'g'))?,
        rules if request.has(b'r') => cleaner.rules(rules)?,
        targets => cleaner.targets(targets)?,
    }
    cleaner.finish()
}

pub fn clean_dead(invocation: &Invocation) -> Outcome {
    let mut manifest = invocation.manifest()?;
    let log = load_log(&invocation.builddir(&manifest)?)?;
    load_dyndeps(&mut manifest);
    let mut cleaner = Cleaner::start(invocation, &manifest, &log)?;
    for name in &log.outputs {
        let node = manifest.find(name).map(|node| manifest.node(node));
        if node.is_none_or(|node| node.maker.is_none() && node.users.is_empty()) {
            cleaner.remove(name, name)?;
        }
    }
    cleaner.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_a_jobs_until_two_seconds_after_its_end() {
        let entry = Entry { start: 1000, end: 4000, mtime: 100 * SECOND, hash: 0 };
        for (mtime, expected) in [(0, true), (105 * SECOND, true), (105 * SECOND + 1, false)] {
            assert_eq!(is_from_job(mtime, &entry), expected, "{mtime}");
        }
    }
}
