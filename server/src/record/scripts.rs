//! What the run of a script adds to its accesses, and takes from them: its depfile, its response file, and the
//! inputs that count by their date.

use std::cell::OnceCell;
use std::os::unix::fs::MetadataExt;

use bstr::{BStr, BString, ByteSlice, ByteVec};
use lmake_proto::checksum::Checksum;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::flow::Absence;
use lmake_proto::job::{Access, Ending, JobResult, Read, SHOWN_STDERR_SIZE, Seen};
use lmake_proto::path::{self, as_bytes, as_path};
use lmake_proto::removal::Made;
use lmake_proto::script::{Depfile, Finished, Script};
use lmake_proto::{Name, depfile};
use rustc_hash::{FxHashMap, FxHashSet};

use super::classify::{Classified, Input, Role};
use super::{Recorder, Start};
use crate::files::status;
use crate::graph::{DepMarks, FileId, FileMarks, FileState, JobId};

/// Where each file is among the accesses.
struct Places<'a> {
    by_name: FxHashMap<&'a BStr, usize>,
    last_names: OnceCell<FxHashSet<&'a BStr>>,
}

impl<'a> Places<'a> {
    fn new(accesses: &'a [Access]) -> Self {
        let by_name = accesses.iter().map(|access| access.name.as_bstr()).zip(0..).collect();
        Self { by_name, last_names: OnceCell::new() }
    }

    fn has_last_name(&self, name: &[u8]) -> bool {
        let collect = || self.by_name.keys().map(|it| path::base_name(it).as_bstr()).collect();
        self.last_names.get_or_init(collect).contains(name.as_bstr())
    }
}

fn exit_code(ending: &Ending) -> i32 {
    match *ending {
        Ending::Exited(code) => code,
        Ending::Signaled(signal) => 128 + signal,
        _ => 1,
    }
}

/// The inputs that the run names. One that leaves no depfile names none.
fn named_inputs(depfile: &Depfile, output: &[u8]) -> Result<Vec<BString>, String> {
    let name = match depfile {
        Depfile::Printed(prefix) => return Ok(depfile::shown_includes(output, prefix).1),
        Depfile::Kept(name) | Depfile::Consumed(name) => name,
        Depfile::Faulty(cause) => return Err(cause.clone()),
    };
    let text = match status(name) {
        Some(found) if found.is_file() => {
            std::fs::read(as_path(name)).map_err(|error| format!("{name}: {error}"))?
        }
        _ => return Ok(Vec::new()),
    };
    Ok(depfile::parse(&text)?.inputs.iter().map(|input| depfile::canonical(input)).collect())
}

impl Recorder<'_> {
    /// All that it printed, of which a result holds only the start.
    pub(super) fn finished(&self, job: JobId, result: &JobResult) -> Box<Finished> {
        let whole = (result.stderr.len() >= SHOWN_STDERR_SIZE)
            .then(|| std::fs::read(self.logs.path(job, "stderr")).ok());
        let mut output = whole.flatten().map_or_else(|| result.stderr.clone(), BString::from);
        if let Ending::Broken(cause) = &result.ending {
            output.push_str(format!("{cause}\n"));
        }
        Box::new(Finished { code: exit_code(&result.ending), output, ..Finished::default() })
    }

    /// Where a trace would have the file that a command calls so. Links among its directories leave its last name.
    fn find_access(&self, places: &Places, name: &[u8]) -> Option<usize> {
        let real = || {
            places.has_last_name(path::base_name(name)).then_some(())?;
            as_path(name).canonicalize().ok().map(|real| self.disk.name_from_root(as_bytes(&real)))
        };
        places.by_name.get(name.as_bstr()).or_else(|| places.by_name.get(real()?.as_bstr())).copied()
    }

    fn mark_named(&self, named: &[BString], accesses: &mut Vec<Access>) {
        let (places, mut opened, mut others) = (Places::new(accesses), Vec::new(), Vec::new());
        for given in named {
            let name = match path::is_canonical(given) {
                true => given.clone(),
                false => {
                    let absolute = as_path(&self.disk.scope.root).join(as_path(given));
                    self.disk.name_from_root(&path::normalize(as_bytes(&absolute)))
                }
            };
            if name.is_empty() || name.contains(&0) {
                continue;
            }
            match self.find_access(&places, &name) {
                Some(place) => opened.push(place),
                None => others.push(name),
            }
        }
        let dep_flags = Some(DepFlags::TRACED);
        opened.into_iter().for_each(|place| accesses[place].dep_flags = dep_flags);
        let looked_at = |name: Name| Access {
            read: Read::Inode,
            dep_flags,
            ..Access::new(name.clone(), status(&name).into())
        };
        accesses.extend(others.into_iter().map(looked_at));
    }

    /// Whether a directory outside the project changes all the time, as `/tmp` does and as one above the project may.
    fn is_shared_directory(&self, start: &Start, name: &[u8]) -> bool {
        let directories = start.plan.settings.scripting.iter().flat_map(|it| &it.source_directories);
        let mut tops = directories.map(|(directory, _)| directory).chain([&self.disk.scope.root]);
        let is_sticky = || as_path(name).metadata().is_ok_and(|found| found.mode() & nix::libc::S_ISVTX != 0);
        !start.plan.settings.is_in_project(name)
            && (tops.any(|top| path::below(name, top).is_some()) || is_sticky())
    }

    /// Reads the depfile, and removes the files that only served the run. A bad depfile that nobody else would
    /// see fails the run.
    pub(super) fn end_script(
        &self,
        job: JobId,
        (script, start): (&Script, &Start),
        result: &mut JobResult,
        accesses: &mut Vec<Access>,
    ) -> Box<Finished> {
        let mut finished = self.finished(job, result);
        let consumed = if let Some(Depfile::Consumed(name)) = &script.depfile { Some(name) } else { None };
        let left =
            accesses.iter().find(|access| Some(&access.name) == consumed).and_then(|it| it.written?.after);
        let response_file = script.response_file.as_ref().map(|file| &file.0);
        accesses.retain(|access| !access.is_fleeting());
        accesses.retain(|Access { name, .. }| {
            let is_cached = || start.ignored_directories.iter().any(|it| path::below(it, name).is_some());
            ![consumed, response_file].contains(&Some(name)) && !self.disk.is_ignored(name) && !is_cached()
        });
        for access in accesses.iter_mut().filter(|access| access.listed) {
            access.listed = !self.is_shared_directory(start, &access.name);
        }
        accesses.iter_mut().filter(|access| access.started.is_none()).for_each(Access::note_own_uses);
        match script.depfile.as_ref().map(|depfile| named_inputs(depfile, &finished.output)) {
            Some(Ok(named)) if finished.code == 0 => {
                self.mark_named(&named, accesses);
                finished.named = named;
            }
            Some(Err(cause)) if finished.code == 0 && !matches!(script.depfile, Some(Depfile::Kept(_))) => {
                let gap = if finished.output.is_empty() { "" } else { "\n" };
                finished.output.push_str([gap, &cause].concat());
                (finished.code, result.ending) = (1, Ending::Broken(cause));
                return finished;
            }
            _ => {}
        }
        let depfile =
            left.filter(|_| !start.keeps_depfile).map(|(it, content)| Made { stamp: it.stamp, content });
        for (made, name) in
            [depfile.zip(consumed), start.response_file.filter(|_| finished.code == 0).zip(response_file)]
                .into_iter()
                .flatten()
        {
            // If it stays, the next run writes over it.
            let _ = made.remove(as_path(name));
        }
        finished
    }

    /// A declared input counts by its content if the job opened it, and otherwise by its date.
    pub(super) fn date_inputs(&mut self, start: &Start, accesses: &[Access], classified: &mut Classified) {
        let is_generator = start.plan.settings.is_generator;
        let places = Places::new(accesses);
        let mut traced = classified.inputs.split_off(classified.static_count);
        let mut twins: FxHashMap<FileId, _> = traced.iter().map(|input| input.file).zip(0..).collect();
        for ((input, planned), &date) in classified.inputs.iter_mut().zip(&start.plan.deps).zip(&start.dates)
        {
            let node = &self.graph.files[input.file];
            let access =
                self.find_access(&places, self.graph.files.name(input.file)).map(|place| &accesses[place]);
            // A link is read on the way to its file, which need not be.
            let access = match access.filter(|_| node.record.marks.contains(FileMarks::LINK)) {
                Some(link) => {
                    let real = as_path(&link.name).canonicalize().ok();
                    real.and_then(|real| {
                        places.by_name.get(self.disk.name_from_root(as_bytes(&real)).as_bstr())
                    })
                    .map(|&it| &accesses[it])
                }
                None => access,
            };
            let is_opened = access.is_some_and(|it| {
                it.read == Read::Content && !matches!(it.seen, Seen::Absent | Seen::Directory)
            });
            if !is_opened || is_generator {
                // The job may have touched it, or made a file in it.
                input.is_rewritten |= is_generator || access.is_some() || input.seen == Seen::Directory;
                (input.marks, input.content) = (DepMarks::PROBED, Some(date));
                continue;
            }
            // The graph takes it for a source, so only the trace can put its maker first.
            let is_unordered = planned.absence == Absence::Fatal && node.state.contains(FileState::DECLARED);
            let is_plain =
                !input.is_rewritten && !is_unordered && !node.record.marks.contains(FileMarks::LINK);
            if let Some(twin) = is_plain.then(|| twins.remove(&input.file)).flatten() {
                let twin: &Input = &traced[twin];
                *input = Input { flags: input.flags, marks: twin.marks & DepMarks::NAMED, ..*twin };
            }
        }
        traced.retain(|input| twins.contains_key(&input.file));
        if is_generator {
            // It looks at every source of the project, and at what the last build left.
            traced.retain(|input| {
                (input.marks.contains(DepMarks::NAMED) || !input.marks.contains(DepMarks::PROBED))
                    && !input.is_rewritten
                    && input.seen != Seen::Directory
                    && !self.graph.files[input.file].is_built()
            });
            traced.extend(start.targets.named().map(|(_, name)| Input {
                marks: DepMarks::OWN | DepMarks::NAMED | DepMarks::PROBED,
                content: Some(Checksum::ABSENT),
                ..Input::new(self.graph.files.intern(name), Seen::Absent, DepFlags::empty())
            }));
        }
        classified.inputs.append(&mut traced);
    }

    /// Whether a cache could stand in for the run: it made each of its targets from nothing, and left nothing else
    /// in the project.
    pub(super) fn is_replayable(&self, start: &Start, classified: &Classified) -> bool {
        let name = |file| self.graph.files.name(file);
        let is_outside = |file| !start.plan.settings.is_in_project(name(file));
        let holds_target =
            |file| start.targets.named().any(|(_, it)| path::below(name(file), path::parent(it)).is_some());
        let are_outputs_plain =
            classified.outputs.iter().all(|output| match output.flags.contains(TargetFlags::MATCH) {
                true => path::is_canonical(name(output.file)),
                false => is_outside(output.file),
            });
        are_outputs_plain
            && !classified.wrote_old_file
            && classified.untouched.is_empty()
            && classified.made_directories.iter().all(|&file| is_outside(file) || holds_target(file))
    }

    /// After an interrupt, they may be half written.
    pub(super) fn remove_new_targets(&mut self, classified: &Classified) {
        let outputs = classified.outputs.iter();
        for output in outputs.filter(|it| it.flags.contains(TargetFlags::MATCH) && it.role == Role::Target) {
            if let Some((found, content)) = output.after {
                let _ =
                    Made { stamp: found.stamp, content }.remove(as_path(self.graph.files.name(output.file)));
                self.disk.mark_dirty(self.graph, vec![output.file]);
            }
        }
    }
}
