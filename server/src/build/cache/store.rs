//! Stores a result once it is known to be sound. Its build does not end before it is in the cache.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use lmake_proto::checksum::Checksum;
use lmake_proto::job::Method;
use lmake_proto::neighbourhood::Surroundings;
use lmake_proto::path::as_path;

use super::folders::add_empty_folders;
use super::{CacheEvent, in_background};
use crate::cache::{Body, Directory, Entry, EntryDep, EntryFile, Miss, Origin, pack};
use crate::engine::Engine;
use crate::engine::build::{Node, Phase};
use crate::engine::walk::Walk;
use crate::graph::{Dep, JobId, Target};
use crate::text::to_bytes;

impl Engine {
    /// Call it at the end of each run. One that built on old files has dependencies that no list shows.
    pub fn note_run_for_cache(
        &mut self,
        job: JobId,
        is_from_scratch: bool,
        surroundings: Surroundings,
    ) {
        let (rule, method) = (self.rule(job), self.graph.jobs[job].record.run.method);
        // Any other fallback may have missed accesses.
        let is_traced = method == rule.tracing.method || matches!(method, Method::Auto | Method::Ptrace);
        let is_known = surroundings.neighbours.iter().all(|(_, content)| *content != Checksum::UNKNOWN);
        if is_from_scratch && is_traced && is_known && rule.recipe.cache.is_some() && !rule.recipe.force {
            self.caches.storable.insert(job, surroundings);
        } else {
            self.caches.storable.remove(&job);
        }
    }

    /// Without the bodies of its files.
    fn entry_of(&self, job: JobId, command: u64) -> Entry {
        let (record, files) = (&self.graph.jobs[job].record, &self.graph.files);
        let hidden = |&Dep { file, content, flags, marks }| {
            let name =
                self.portable_name(files.name(file), content == lmake_proto::checksum::Checksum::ABSENT);
            EntryDep { name, content, flags, marks }
        };
        let file = |&Target { file, content, flags }| {
            let name = files.name(file).into();
            EntryFile { name, flags, content, body: Body::Absent }
        };
        let duration = |seconds| Duration::try_from_secs_f32(seconds).unwrap_or_default();
        let static_deps = record.deps.iter().take(record.static_count as usize);
        Entry {
            command,
            root: self.installation.root.clone(),
            static_deps: static_deps.map(|dep| (dep.content, dep.marks)).collect(),
            hidden_deps: record.hidden_deps().iter().map(hidden).collect(),
            files: record.targets.iter().map(file).collect(),
            duration: duration(record.run.seconds),
            cpu_time: duration(record.run.cpu_seconds),
            peak_memory: (record.run.peak_megabytes * 1e6) as u64,
            method: record.run.method,
            granted: record.run.granted.to_vec(),
            job_tokens: record.run.job_tokens,
            ..Entry::default()
        }
    }
}

impl Walk<'_> {
    /// Call it when the job is found up to date.
    pub fn store_in_cache(&mut self, job: JobId) {
        let engine = &mut *self.engine;
        let Some(surroundings) = engine.caches.storable.remove(&job) else { return };
        let Some(cache) = &engine.rule(job).recipe.cache else { return };
        let cache_directory = cache.dir.clone();
        let (directory, cache, key) = (Directory::new(cache), cache.name.clone(), engine.cache_key(job));
        let compilations = engine.compilations.get(engine.graph.jobs.name(job)).unwrap_or_default();
        let mut entry = Entry { compilations, ..engine.entry_of(job, key.command) };
        if entry.files.iter().any(|file| engine.is_reserved(&file.name))
            || !engine.has_same_files(&surroundings)
        {
            return;
        }
        let (facts, prefix) = (&engine.graph.jobs[job].record.run, engine.local.output_prefix(job));
        let origin = Origin {
            stdout: facts.has_stdout.then(|| prefix.with_suffix("stdout").into()),
            stderr: facts.has_stderr.then(|| prefix.with_suffix("stderr").into()),
            scratch: as_path(&to_bytes(&engine.config().local_admin_dir)).into(),
        };
        let (place, star_folders) = (engine.place(job, self.build.umask), engine.star_folders(job));
        engine.caches.tickets += 1;
        let (ticket, traffic) = (engine.caches.tickets, engine.caches.traffic(&cache_directory));
        if Arc::strong_count(&traffic.is_stuck) == 1 {
            traffic.is_stuck.store(false, Ordering::Relaxed);
        }
        let (client, is_stuck) = (self.build.client.id, traffic.is_stuck.clone());
        self.build.visits.entry(Node::Storing(ticket)).or_default().phase = Phase::Blocked;
        let task = in_background(&traffic.writers, &engine.events, move || {
            let stored = (!is_stuck.load(Ordering::Relaxed)).then(|| {
                let own_paths = place.complete(&mut entry, &surroundings);
                if !star_folders.is_empty() {
                    add_empty_folders(&mut entry, &star_folders);
                }
                pack(&directory, key, entry, &origin, &own_paths)
            });
            let fault = if let Some(Err(Miss::Fault(fault))) = stored { Some(fault) } else { None };
            let has_waited = fault.as_ref().is_some_and(|fault| fault.kind() == ErrorKind::TimedOut);
            is_stuck.fetch_or(has_waited, Ordering::Relaxed);
            CacheEvent::Stored { client, ticket, cache, fault }
        });
        engine.caches.stores.insert(ticket, (client, task));
    }
}
