//! What the user does between two builds.

use std::time::{Duration, SystemTime};
use std::{fs, thread};

use super::World;
use super::manifest::{PLAN, manifest};
use super::project::{Edge, HEADER_COUNT, Kind, source_name};
use crate::model::flow::{FIXED_SOURCE_COUNT, POISON, SOURCE_COUNT};

/// Longer than a tick of the clock that dates files.
const TICK: Duration = Duration::from_millis(12);

impl World {
    pub(super) fn write_manifest(&self) {
        let text = manifest(&self.project, &self.out, false);
        if self.project.has_generator {
            // Until it has run, a generator goes by dates.
            thread::sleep(TICK);
            self.out.write(PLAN, &text);
        }
        if !self.project.has_generator || !self.out.exists("build.ninja") {
            self.out.write("build.ninja", text);
        }
    }

    fn random_source(&mut self) -> String {
        self.random.choice(self.project.sources.keys().cloned().collect::<Vec<_>>()).unwrap()
    }

    fn set_date(&self, name: &str, date: SystemTime) {
        fs::File::open(self.out.path(name)).unwrap().set_modified(date).unwrap();
    }

    pub(super) fn edit_source(&mut self) {
        let poisoned = self.project.sources.iter().find(|(_, number)| **number == POISON);
        let name = poisoned.map(|(name, _)| name.clone()).unwrap_or_else(|| self.random_source());
        let number = if self.random.u32(..8) == 0 { POISON } else { self.random.u32(..4) };
        let (text, style) = (format!("{number}\n"), self.random.u32(..4));
        let date = self.out.path(&name).metadata().unwrap().modified().unwrap();
        if style == 0 {
            self.out.write(self.out.outside("saved"), text);
            fs::rename(self.out.outside("saved"), self.out.path(&name)).unwrap();
        } else {
            self.out.write(&name, text);
        }
        if style > 1 {
            self.set_date(&name, date - Duration::from_secs(if style == 2 { 0 } else { 3600 }));
        }
        self.tell(format!("{name} = {number}, in style {style}"));
        self.project.sources.insert(name, number);
    }

    fn add_or_remove_source(&mut self) {
        let name = match self.random.bool() {
            true => source_name(self.random.usize(FIXED_SOURCE_COUNT..SOURCE_COUNT)),
            false => format!("../src/first/h{}", self.random.usize(..HEADER_COUNT)),
        };
        if self.project.sources.remove(&name).is_some() {
            self.out.remove(&name);
            let _ = fs::remove_dir(self.out.path("../src/first"));
        } else {
            self.out.write(&name, "2\n");
            self.project.sources.insert(name.clone(), 2);
        }
        self.tell(format!("{name} comes or goes"));
    }

    /// One that exists.
    fn random_output(&mut self) -> Option<(usize, String)> {
        let index = self.random_edge();
        let name = self.random.choice(self.project.outputs(index))?;
        self.out.exists(&name).then_some((index, name))
    }

    fn touch(&mut self) {
        let name = match self.random.u32(..4) {
            0 if self.project.has_generator => PLAN.into(),
            1 if let Some((_, name)) = self.random_output() => name,
            _ => self.random_source(),
        };
        self.set_date(&name, SystemTime::now());
        self.tell(format!("{name} is touched"));
    }

    fn spoil_output(&mut self) {
        let Some((index, name)) = self.random_output() else { return };
        let is_stamp = matches!(self.project.edges[index].kind, Kind::Stamp { .. });
        if self.random.bool() && !self.doubted.contains(&index) && !is_stamp {
            self.user.write(&self.out, &name);
            // `-t clean` takes what is written within seconds of a job's end for the job's own.
            self.set_date(&name, SystemTime::now() + Duration::from_secs(60));
            self.tell(format!("{name} is written by hand"));
        } else {
            self.user.remove(&self.out, &name);
            self.tell(format!("{name} is removed"));
        }
    }

    fn edit_manifest(&mut self) {
        let (index, count) = (self.random_edge(), self.project.edges.len());
        let edges = &mut self.project.edges;
        match self.random.u32(..6) {
            0..2 => edges[index].salt += 1,
            2..4 => edges[index] = Edge::random(&mut self.random, index, self.has_cache),
            4 if count > 3 => drop(edges.pop()),
            _ => edges.push(Edge::random(&mut self.random, count, self.has_cache)),
        }
        self.write_manifest();
        self.tell(format!("the manifest becomes\n{}", manifest(&self.project, &self.out, false)));
    }

    pub(super) fn edit(&mut self) {
        match self.random.u32(..20) {
            0..6 => self.edit_source(),
            6..8 => self.add_or_remove_source(),
            8..10 => self.touch(),
            10..14 => self.spoil_output(),
            14..18 => self.edit_manifest(),
            18 => drop(self.finish(self.ninja("-t clean"))),
            _ => drop(self.finish(self.out.start("--stop"))),
        }
    }
}
