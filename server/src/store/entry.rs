//! One entry of the journal: the changes to the files, the new segments, the changes to the jobs, and the
//! globals if they differ. A new segment may take the id of one that no record has any more.

use std::io;

use bstr::BStr;
use serde::{Deserialize, Serialize};

use super::rows::{JobRow, SegmentRow};
use crate::graph::{FileRecord, Globals, Graph, Id, JobRecord, Node, Table};
use crate::sealed::{seal, unseal};

/// The new names and the edited records of one table.
#[derive(Serialize, Deserialize)]
pub struct Changes<'a, Row> {
    #[serde(borrow)]
    names: Vec<&'a BStr>,
    rows: Vec<(u32, Row)>,
}

impl<'a, Row> Changes<'a, Row> {
    fn new<I: Id, N: Node>(table: &'a Table<I, N>, named: usize, row: impl Fn(&'a N::Record) -> Row) -> Self {
        Self {
            names: (named..table.len()).map(|index| BStr::new(table.name(I::from_index(index)))).collect(),
            rows: table.edited().iter().map(|&id| (id.index() as u32, row(table[id].record()))).collect(),
        }
    }

    pub fn apply<I: Id, N: Node<Record = Row>>(self, table: &mut Table<I, N>) {
        for name in self.names {
            table.push(name, N::default());
        }
        for (index, record) in self.rows {
            if (index as usize) < table.len() {
                *table[I::from_index(index as usize)].record_mut() = record;
            }
        }
    }
}

/// Returns whether the entry was sound. If not, no record has changed.
pub fn replay(bytes: &[u8], graph: &mut Graph) -> bool {
    type Entry<'a> =
        (Changes<'a, FileRecord>, Vec<SegmentRow>, Changes<'a, JobRow<JobRecord>>, Option<Globals>);
    let Ok((files, segments, jobs, globals)) = unseal::<Entry>(bytes) else { return false };
    segments.into_iter().for_each(|row| row.load(&mut graph.segments));
    let rows = jobs.rows.into_iter().map(|(index, row)| Ok((index, row.into_record(&graph.segments)?)));
    let Ok(rows) = rows.collect::<io::Result<_>>() else { return false };
    files.apply(&mut graph.files);
    Changes { names: jobs.names, rows }.apply(&mut graph.jobs);
    if let Some(globals) = globals {
        graph.globals = globals;
    }
    true
}

/// How much of the graph is stored, beyond what its tables note themselves.
#[derive(Default)]
pub struct Stored {
    file_count: usize,
    job_count: usize,
    globals: Globals,
}

impl Stored {
    pub fn all_of(graph: &mut Graph) -> Self {
        let mut stored = Self::default();
        stored.advance(graph);
        stored
    }

    pub fn is_behind(&self, graph: &Graph) -> bool {
        (self.file_count, self.job_count) != (graph.files.len(), graph.jobs.len())
            || !graph.files.edited().is_empty()
            || !graph.jobs.edited().is_empty()
            || self.globals != graph.globals
    }

    /// All that is not stored, sealed.
    pub fn entry(&self, graph: &Graph) -> io::Result<Vec<u8>> {
        seal(&(
            Changes::new(&graph.files, self.file_count, |record| record),
            graph.segments.unstored().map(|segment| SegmentRow::new(segment)).collect::<Vec<_>>(),
            Changes::new(&graph.jobs, self.job_count, JobRow::new),
            Some(&graph.globals).filter(|&globals| *globals != self.globals),
        ))
    }

    /// Call it once that entry is in the journal.
    pub fn advance(&mut self, graph: &mut Graph) {
        (self.file_count, self.job_count) = (graph.files.len(), graph.jobs.len());
        if self.globals != graph.globals {
            self.globals = graph.globals.clone();
        }
        graph.files.mark_stored();
        graph.jobs.mark_stored();
        graph.segments.mark_stored();
    }
}
