//! Stores a result once it is known to be sound. Its build does not end before it is in the cache.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use lmake_proto::checksum::Checksum;
use lmake_proto::job::{JobResult, Method};
use lmake_proto::neighbourhood::Surroundings;
use lmake_proto::path::as_path;

use super::{CacheEvent, Caches, in_background};
use crate::build::walk::Walk;
use crate::build::{Node, Phase};
use crate::cache::folders::add_empty_folders;
use crate::cache::{Body, Directory, Entry, EntryDep, EntryFile, Miss, Origin, pack};
use crate::graph::{Dep, JobId, State, Target};
use crate::plan::Settings;
use crate::planner::explicit::DECLARED;
use crate::sealed::digest;
use crate::text::to_bytes;

impl Caches {
    /// Call it at the end of each run. One that built on old files has dependencies that no list shows.
    pub fn note_run(
        &mut self,
        job: JobId,
        settings: &Settings,
        result: &mut JobResult,
        is_from_scratch: bool,
    ) {
        // Any other fallback may have missed accesses.
        let is_traced =
            result.method == settings.method || matches!(result.method, Method::Auto | Method::Ptrace);
        let is_known =
            result.surroundings.neighbours.iter().all(|(_, content)| *content != Checksum::UNKNOWN);
        if is_from_scratch && is_traced && is_known && settings.cache.is_some() && !settings.force {
            self.storable.insert(job, std::mem::take(&mut result.surroundings));
        } else {
            self.storable.remove(&job);
        }
    }
}

impl Walk<'_> {
    /// Without the bodies of its files.
    fn entry_of(&self, job: JobId, command: u64, deps: &[Dep]) -> Entry {
        let (record, files) = (&self.graph.jobs[job].record, &self.graph.files);
        let hidden = |&Dep { file, content, flags, marks }| {
            let of_script =
                self.checkout(job).and_then(|(checkout, _)| checkout.portable_name(files.name(file)));
            let name = of_script
                .unwrap_or_else(|| self.planner.portable_name(files.name(file), content == Checksum::ABSENT));
            EntryDep { name, content, flags, marks }
        };
        let file = |&Target { file, content, flags }| {
            let name = files.name(file).into();
            EntryFile { name, flags, content, body: Body::Absent }
        };
        let duration = |seconds| Duration::try_from_secs_f32(seconds).unwrap_or_default();
        let (static_deps, hidden_deps) = deps.split_at(record.static_count as usize);
        // What a script leaves outside the project is scratch.
        let targets =
            record.targets.iter().filter(|it| self.plan(job).script.is_none() || it.flags == DECLARED);
        Entry {
            command,
            root: self.planner.installation.root.clone(),
            static_deps: static_deps.iter().map(|dep| (dep.content, dep.marks)).collect(),
            hidden_deps: hidden_deps.iter().map(hidden).collect(),
            files: targets.map(file).collect(),
            duration: duration(record.run.seconds),
            cpu_time: duration(record.run.cpu_seconds),
            peak_memory: (record.run.peak_megabytes * 1e6) as u64,
            method: record.run.method,
            granted: record.run.granted.to_vec(),
            job_tokens: record.run.job_tokens,
            ..Entry::default()
        }
    }
    /// Whether the server's view of the job's dependencies is that of the host which ran it.
    fn has_same_files(&self, surroundings: &Surroundings) -> bool {
        let files = &self.graph.files;
        surroundings
            .remote_files
            .iter()
            .all(|(name, content)| files.find(name).is_none_or(|file| files[file].record.content == *content))
    }

    /// Call it when the job is found up to date.
    pub fn store_in_cache(&mut self, job: JobId) {
        let Some(surroundings) = self.caches.storable.remove(&job) else { return };
        let (record, is_script) = (&self.graph.jobs[job].record, self.plan(job).script.is_some());
        let (static_count, is_sound) = (record.static_count as usize, record.state == State::Succeeded);
        let deps =
            if is_script { self.undated_deps(job).filter(|_| is_sound) } else { Some(record.deps.to_vec()) };
        let Some((mut cache, deps)) = self.plan(job).settings.cache.clone().zip(deps) else { return };
        let contents: Vec<_> = deps[..static_count].iter().map(|dep| dep.content).collect();
        let key = self.cache_key(job, &contents);
        let compilations = self.logs.compilations.get(self.graph.jobs.name(job)).unwrap_or_default();
        let mut entry = Entry { compilations, ..self.entry_of(job, key.command, &deps) };
        if is_script {
            // One entry for each state of what it read, so that a return to an earlier branch finds its own.
            cache.repo = digest(&(&entry.root, &entry.hidden_deps)).to_string();
        }
        let (directory, cache_directory, cache) = (Directory::new(&cache), cache.dir, cache.name);
        if entry.files.iter().any(|file| self.planner.is_reserved(&file.name))
            || !self.has_same_files(&surroundings)
        {
            return;
        }
        let (facts, prefix) = (&self.graph.jobs[job].record.run, self.logs.local.output_prefix(job));
        let origin = Origin {
            stdout: facts.has_stdout.then(|| prefix.with_suffix("stdout").into()),
            stderr: facts.has_stderr.then(|| prefix.with_suffix("stderr").into()),
            scratch: as_path(&to_bytes(&self.planner.config().local_admin_dir)).into(),
        };
        let (place, star_folders) = (self.place(job), self.targets(job).star_directories());
        let events = self.caches.events.clone();
        self.caches.tickets += 1;
        let (ticket, traffic) = (self.caches.tickets, self.caches.traffic(&cache_directory));
        if Arc::strong_count(&traffic.is_stuck) == 1 {
            traffic.is_stuck.store(false, Ordering::Relaxed);
        }
        let (client, is_stuck) = (self.build.client.id, traffic.is_stuck.clone());
        self.build.visits.entry(Node::Storing(ticket)).or_default().phase = Phase::Blocked;
        let task = in_background(&traffic.writers, &events, move || {
            let stored = (!is_stuck.load(Ordering::Relaxed)).then(|| {
                let own_paths = place.complete(&mut entry, &surroundings);
                if !star_folders.is_empty() {
                    add_empty_folders(&mut entry, &star_folders);
                }
                pack(&directory, key, entry, &origin, &own_paths, &place.source_directories)
            });
            let fault = if let Some(Err(Miss::Fault(fault))) = stored { Some(fault) } else { None };
            let has_waited = fault.as_ref().is_some_and(|fault| fault.kind() == ErrorKind::TimedOut);
            is_stuck.fetch_or(has_waited, Ordering::Relaxed);
            CacheEvent::Stored { client, ticket, cache, fault }
        });
        self.caches.stores.insert(ticket, (client, task));
    }
}
