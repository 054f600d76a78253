//! Notes the compilers that a job calls. What goes wrong here costs an entry, and never the job.

use bstr::{BString, ByteSlice};
use lmake_proto::compilation::Compilation;
use lmake_proto::job::Uses;
use lmake_proto::path::as_path;
use lmake_proto::stamp::Kind;
use nix::unistd::Pid;
use rustc_hash::FxHashSet;

use super::Recorder;
use crate::record::compiler::compilations;
use crate::record::compiler::include_directories;
use crate::record::tree::{NodeId, Zone};
use crate::record::{Location, Origin};

#[derive(Default)]
pub struct Calls {
    /// Each with its source.
    found: Vec<(NodeId, Compilation)>,
    /// Sources and outputs. A wrapper's call comes before that of the compiler behind it, and stands for both.
    known: FxHashSet<(NodeId, Option<BString>)>,
    included: FxHashSet<NodeId>,
    /// A compiler has started, and its arguments must be looked up while it waits for us.
    pub are_unseen: bool,
}

impl Recorder<'_> {
    /// A program that `may_compile` is about to be run, if it exists.
    pub fn note_launch(&mut self, program: Location, arguments: impl FnOnce() -> Option<Vec<BString>>) {
        let kind = self.resolver.resolve(program).and_then(|file| self.tree().kind(file.node));
        if matches!(kind, Some(Kind::Regular | Kind::Link))
            && let Some(arguments) = arguments()
        {
            self.note_call(program.origin, arguments);
        }
    }

    /// `process` waits for us, and may be a compiler.
    pub fn note_process(&mut self, process: Pid) {
        if self.calls.are_unseen
            && let Ok(line) = std::fs::read(format!("/proc/{process}/cmdline"))
            && let Some(line) = line.strip_suffix(b"\0")
        {
            self.note_call(Origin::Process(process), line.split_str("\0").map(BString::from).collect());
        }
    }

    fn note_call(&mut self, origin: Origin, arguments: Vec<BString>) {
        let Some(directory) = self.resolver.directory_of(Location::new(origin, b"")) else { return };
        for name in include_directories(&self.tree()[directory].path, &arguments) {
            self.calls.included.extend(self.resolver.resolve(Location::new(origin, &name)).map(|it| it.node));
        }
        for call in compilations(&self.tree()[directory].path, arguments) {
            let Some(source) = self.resolver.resolve(Location::new(origin, &call.file)) else { continue };
            if self.calls.known.insert((source.node, call.output_path())) {
                self.calls.found.push((source.node, call));
            }
        }
    }

    pub(super) fn mark_include_directories(&mut self) {
        for &directory in &self.calls.included {
            self.ledger.find(directory).into_iter().for_each(|entry| entry.access.uses |= Uses::INCLUDED);
        }
    }

    /// Those whose source outlives the job, unlike the probes of `configure` or a file in `TMPDIR`.
    pub fn take_compilations(&mut self) -> Vec<Compilation> {
        let tree = &*self.resolver.tree;
        let is_lasting = |source: NodeId| {
            let zone = tree[source].zone;
            (zone == Zone::Inside || zone == Zone::Outside && !tree.is_disturbed(source))
                && as_path(&tree[source].path).is_file()
        };
        let found = self.calls.found.drain(..).filter(|&(source, _)| is_lasting(source));
        found.map(|(_, call)| call.portable(&tree[tree.root].path)).collect()
    }
}
