//! Chooses among the jobs that could make a file, where that takes running some or a look at the disk.

use std::rc::Rc;

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::path;
use lmake_proto::path::as_path;

use super::Node;
use super::staleness::Pending;
use super::walk::{Step, Walk};
use crate::graph::{Candidate, FileId, FileState, Maker, Resolution, Uphill};
use crate::plan::StaticDep;

const MAX_LINKS: u32 = 40;

impl Walk<'_> {
    /// With it, whether that is stable.
    pub fn maker(&mut self, file: FileId) -> Result<(Maker, bool), Pending> {
        if !self.planner.resolve(self.graph, self.disk, file) {
            return Err(self.wait_for(Node::Python));
        }
        let known = |walk: &Self| match &walk.graph.files[file].resolution {
            Resolution::Source => Some((Maker::Source, true)),
            Resolution::Given => Some((Maker::Given, true)),
            Resolution::Unknown | Resolution::Unbuildable => Some((Maker::Nobody, true)),
            Resolution::Job(job) => Some((Maker::Job(*job), true)),
            Resolution::Broken(lines) => Some((Maker::Broken(lines.clone()), false)),
            Resolution::Open(options) => (options.chosen.clone().map(|maker| (maker, true)))
                .or_else(|| Some((walk.build.makers.get(&file)?.clone(), false))),
        };
        if let Some(maker) = known(self) {
            return Ok(maker);
        }
        if !self.stack.files.contains(file) && !self.build.visits.contains_key(&Node::File(file)) {
            self.enter(Node::File(file));
        }
        known(self).ok_or_else(|| self.wait_for(Node::File(file)))
    }

    pub fn examine_options(&mut self, file: FileId) -> Result<Step, Pending> {
        let Resolution::Open(options) = &self.graph.files[file].resolution else {
            return Ok(Step::Concluded);
        };
        let (uphill, candidates) = (options.uphill, options.candidates.clone());
        let mut stable = true;
        let maker = self.choose(file, uphill, &candidates, &mut stable)?;
        match &mut self.graph.files[file].resolution {
            Resolution::Open(options) if stable => options.chosen = Some(maker),
            _ => drop(self.build.makers.insert(file, maker)),
        }
        Ok(Step::Concluded)
    }

    fn choose(
        &mut self,
        file: FileId,
        uphill: Uphill,
        candidates: &[Candidate],
        stable: &mut bool,
    ) -> Result<Maker, Pending> {
        if let Uphill::Maybe(directory) | Uphill::Sure(directory) = uphill {
            let (maker, is_stable) = self.maker(directory)?;
            *stable &= is_stable;
            match maker {
                Maker::Nobody => {}
                _ if self.build.dry_run.is_guessed(directory) => {}
                Maker::Below(_) | Maker::Failed(_) | Maker::Broken(_) => return Ok(maker),
                _ => return Ok(Maker::Below(directory)),
            }
        }
        // In a dry run: a job that could make it, once jobs have run whose targets are not known yet.
        let mut guess = None;
        for group in candidates.chunk_by(|left, right| left.group == right.group) {
            let mut applicable: Vec<&Candidate> = Vec::new();
            // Each is looked at, even after one has to wait, so that their jobs run side by side.
            let verdicts: Vec<_> = group.iter().map(|candidate| self.applies(candidate, stable)).collect();
            for (candidate, applies) in group.iter().zip(verdicts) {
                match applies? {
                    true if self.rests_on_guess(candidate) => guess = guess.or(Some(candidate.job)),
                    true => applicable.push(candidate),
                    false => {}
                }
            }
            let (promised, possible): (Vec<&Candidate>, Vec<_>) =
                applicable.into_iter().partition(|candidate| candidate.promised);
            let mut makers: Vec<_> = promised.iter().map(|candidate| candidate.job).collect();
            if makers.is_empty() {
                let outcomes: Vec<_> =
                    possible.iter().map(|candidate| (candidate.job, self.job(candidate.job))).collect();
                let mut failed = None;
                for (job, outcome) in outcomes {
                    failed = failed.or((!outcome?).then_some(job));
                    *stable &= self.graph.jobs[job].is_clean();
                    let node = &self.graph.jobs[job];
                    let content = if node.frozen { self.observe(file)? } else { node.record.content(file) };
                    makers.extend((content != Checksum::ABSENT).then_some(job));
                    guess = guess.or(self.build.dry_run.may_change(job).then_some(job));
                }
                if let Some(job) = failed {
                    *stable = false;
                    return Ok(Maker::Failed(job));
                }
            }
            match makers[..] {
                [] => {}
                [job] => return Ok(Maker::Job(job)),
                _ => return Ok(Maker::Several(Rc::new(makers))),
            }
        }
        Ok(guess.map_or(Maker::Nobody, |job| self.build.dry_run.guess(file, job)))
    }

    /// Whether all the static dependencies that a job requires turn out to be buildable.
    fn applies(&mut self, candidate: &Candidate, stable: &mut bool) -> Result<bool, Pending> {
        let mut applies = Ok(true);
        for index in (0..).take_while(|_| candidate.conditional) {
            let Some(&StaticDep { file, flags, .. }) = self.planner.static_deps(candidate.job).get(index)
            else {
                break;
            };
            if flags.contains(DepFlags::REQUIRED) {
                match self.through_links(file).and_then(|real| self.real_maker(real)) {
                    Ok((maker, is_stable)) => {
                        *stable &= is_stable;
                        if matches!(maker, Maker::Nobody | Maker::Below(_)) {
                            return Ok(false);
                        }
                    }
                    Err(pending) => applies = Err(pending),
                }
            }
        }
        applies
    }

    /// The file that a static dependency names, once the sources that are links above it are followed.
    pub fn through_links(&mut self, named: FileId) -> Result<FileId, Pending> {
        let mut file = named;
        for _ in 0..MAX_LINKS {
            let Maker::Below(link) = self.maker(file)?.0 else { break };
            if !self.graph.files[link].is_protected() {
                break;
            }
            self.source(link)?;
            let files = &mut self.graph.files;
            let Ok(text) = std::fs::read_link(as_path(files.name(link))) else { break };
            let rest = path::below(files.name(link), files.name(file)).unwrap_or_default();
            let directory =
                as_path(&self.planner.installation.root).join(as_path(path::parent(files.name(link))));
            let real = path::normalize(path::as_bytes(&directory.join(text).join(as_path(rest))));
            let real = self.disk.name_from_root(&real);
            file = self.graph.files.intern(&real);
            self.graph.keep_follower(file, named);
        }
        self.graph.files[named].state.set(FileState::LINKED, file != named);
        Ok(file)
    }

    /// Nothing is built outside the repository, where a link or a source directory may lead.
    fn real_maker(&mut self, real: FileId) -> Result<(Maker, bool), Pending> {
        Ok(match self.maker(real)? {
            (Maker::Given, stable) if self.observe(real)? == Checksum::ABSENT => (Maker::Nobody, stable),
            maker => maker,
        })
    }
}
