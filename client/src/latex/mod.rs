//! What llmk and arara share. A document, with its whole sequence of programs, is one job of a flow: it runs
//! as the original would run it, or not at all.

pub mod arara;
mod environment;
pub mod llmk;
pub mod log;
mod rerun;

use bstr::{BString, ByteSlice};
use lmake_proto::Name;
use lmake_proto::event::JobName;
use lmake_proto::flow::{Flow, FlowJob, JobFlags, JobIndex, Policy};
use lmake_proto::job::TrackOutside;

use crate::flow::Program;

/// They list a directory only as kpathsea does.
const SEARCHERS: &str = "tex etex pdftex xetex luatex luahbtex ptex uptex latex pdflatex xelatex lualatex \
    platex uplatex dvilualatex bibtex bibtex8 bibtexu pbibtex upbibtex biber makeindex mendex upmendex \
    makeglossaries mpost dvips dvipdfm dvipdfmx xdvipdfmx ps2pdf";

pub struct Document<'a> {
    pub tool: &'a str,
    /// Its main file.
    pub name: Name,
    /// All that decides what runs, apart from files that the job depends on and TeX's environment.
    pub settings: &'a [u8],
    pub needs: Vec<JobIndex>,
    pub is_forced: bool,
}

impl Document<'_> {
    fn into_job(self) -> FlowJob {
        FlowJob {
            label: JobName { rule: self.tool.into(), name: self.name },
            needs: self.needs,
            command: Some(environment::digest(self.settings)),
            flags: if self.is_forced { JobFlags::ALWAYS } else { JobFlags::empty() },
            ..FlowJob::default()
        }
    }
}

/// One at a time, they run in this order. The first failure stops the rest.
pub fn flow<'a>(documents: impl IntoIterator<Item = Document<'a>>) -> Flow {
    let jobs: Vec<_> = documents.into_iter().map(Document::into_job).collect();
    Flow {
        goals: (0..jobs.len() as JobIndex).collect(),
        jobs,
        policy: Policy { guards_writes: true, ..Policy::default() },
        ..Flow::default()
    }
}

/// A program of a document, traced as TeX needs.
pub fn program(arguments: Vec<BString>, script: Option<BString>, directory: Name) -> Program {
    let line = script.clone().unwrap_or_else(|| bstr::join(" ", &arguments).into());
    let name = line.split_str(" ").next().and_then(|word| word.rsplit_str("/").next()).unwrap_or_default();
    let may_do_more = line.find_byteset("*?[;|`").is_some()
        || ["&&", "$(", " -shell-escape", " --shell-escape", "enable-write18"]
            .iter()
            .any(|sign| line.contains_str(sign));
    Program {
        only_searches: !may_do_more && SEARCHERS.split(' ').any(|searcher| searcher.as_bytes() == name),
        arguments,
        script,
        directory,
        track_outside: TrackOutside::WithWrites,
        ..Program::default()
    }
}
