//! How records and segments are written, in the journal and in the snapshot alike.

use std::io;

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use serde::{Deserialize, Serialize};

use super::damaged;
use crate::graph::{Dep, DepMarks, FileId, Id, JobRecord, Segment, SegmentId, Segments};

/// The record with its own dependencies, then the ids of its segments.
#[derive(Serialize, Deserialize)]
pub struct JobRow<Record>(Record, Vec<SegmentId>);

impl<'a> JobRow<&'a JobRecord> {
    pub fn new(record: &'a JobRecord) -> Self {
        Self(record, record.deps.segments().iter().map(|segment| segment.id).collect())
    }
}

impl JobRow<JobRecord> {
    pub fn into_record(self, segments: &Segments) -> io::Result<JobRecord> {
        let Self(mut record, ids) = self;
        if !ids.is_empty() {
            let found: Option<_> = ids.into_iter().map(|id| segments.get(id).cloned()).collect();
            record.deps.set_segments(found.ok_or_else(|| damaged("a segment is missing"))?);
        }
        Ok(record)
    }
}

/// Small numbers take one byte. So a file is given by its distance from the one before, as names that are read
/// together were met together, and a content is one more than it is, which makes zero of `ABSENT`.
#[derive(Serialize, Deserialize)]
pub struct SegmentRow(SegmentId, Vec<(i32, u64, DepFlags, DepMarks)>);

impl SegmentRow {
    pub fn new(segment: &Segment) -> Self {
        let mut last = 0;
        let shorten = |dep: &Dep| {
            let index = dep.file.index() as i32;
            let distance = index.wrapping_sub(std::mem::replace(&mut last, index));
            (distance, dep.content.0.wrapping_add(1), dep.flags, dep.marks)
        };
        Self(segment.id, segment.deps.iter().map(shorten).collect())
    }

    pub fn load(self, segments: &mut Segments) {
        let mut index = 0i32;
        let dep = |&(distance, content, flags, marks): &(i32, u64, _, _)| {
            index = index.wrapping_add(distance);
            let file = FileId::from_index(index as u32 as usize);
            Dep { file, content: Checksum(content.wrapping_sub(1)), flags, marks }
        };
        segments.load(Segment { id: self.0, deps: self.1.iter().map(dep).collect() });
    }
}
