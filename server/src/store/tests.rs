use lmake_proto::checksum::Checksum;
use proptest::prelude::*;

use super::*;
use crate::graph::{Dep, JobId, State};

type Rows<Record> = Vec<(BString, Record)>;

fn contents(graph: &Graph) -> (Rows<FileRecord>, Rows<JobRecord>) {
    let files = graph.files.ids().map(|id| (graph.files.name(id).into(), graph.files[id].record.clone()));
    let jobs = graph.jobs.ids().map(|id| (graph.jobs.name(id).into(), graph.jobs[id].record.clone()));
    (files.collect(), jobs.collect())
}

fn make(graph: &mut Graph, name: &[u8], content: u64) {
    let (file, job) = (graph.files.intern(name), graph.jobs.intern(name));
    graph.files.edit(file).made = Some((job, Checksum(content)));
    graph.jobs.edit(job).state = State::Succeeded;
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(12))]

    #[test]
    fn commits_come_back_after_a_crash_or_a_close(
        lives in prop::collection::vec((prop::collection::vec((0..700u16, any::<u64>()), 0..600), any::<bool>()), 1..4),
    ) {
        let folder = tempfile::tempdir().unwrap();
        let directory = OwnPath::trusted(folder.path().join("db"));
        let mut expected = contents(&Graph::default());
        for (edits, crashes) in lives.into_iter().chain([(vec![], true)]) {
            let Opened { mut store, mut graph, notice } = Store::open(&directory).unwrap();
            prop_assert_eq!(notice, None);
            prop_assert_eq!(&contents(&graph), &expected);
            for group in edits.chunks(50) {
                group.iter().for_each(|&(name, content)| make(&mut graph, &name.to_le_bytes(), content));
                store.commit(&mut graph).unwrap();
            }
            expected = contents(&graph);
            if !crashes {
                store.close(&mut graph).unwrap();
            }
        }
    }
}

#[test]
fn lost_end_of_the_journal_keeps_the_rest_and_doubts_every_target() {
    let folder = tempfile::tempdir().unwrap();
    let directory = OwnPath::trusted(folder.path().join("db"));
    let Opened { mut store, mut graph, .. } = Store::open(&directory).unwrap();
    for name in [b"kept", b"lost"] {
        make(&mut graph, name, 7);
        store.commit(&mut graph).unwrap();
    }
    drop(store);
    let journal = fs::File::options().write(true).open(journal::path(&directory, 0)).unwrap();
    journal.set_len(journal.metadata().unwrap().len() - 1).unwrap();

    let Opened { graph, notice, store } = Store::open(&directory).unwrap();
    assert!(notice.unwrap().contains("damaged"));
    let kept = &graph.files[graph.files.find(b"kept").unwrap()].record;
    assert_eq!((kept.made, kept.marks), (Some((JobId::from_index(0), Checksum(7))), FileMarks::DOUBTED));
    assert_eq!(graph.files.find(b"lost"), None);
    drop(store);
    assert_eq!(Store::open(&directory).unwrap().notice, None);
}

#[test]
fn pages_that_went_back_in_time_are_noticed() {
    let folder = tempfile::tempdir().unwrap();
    let directory = OwnPath::trusted(folder.path().join("db"));
    let Opened { store, mut graph, .. } = Store::open(&directory).unwrap();
    make(&mut graph, b"file", 7);
    store.close(&mut graph).unwrap();
    fs::write(directory.join("pages/db"), "").unwrap();

    let opened = Store::open(&directory).unwrap();
    assert!(opened.notice.unwrap().contains("set aside"));
    assert_eq!(opened.graph.files.len(), 0);
}

#[test]
fn large_pages_are_not_rewritten_for_every_few_jobs() {
    let folder = tempfile::tempdir().unwrap();
    let Opened { mut store, mut graph, .. } =
        Store::open(&OwnPath::trusted(folder.path().join("db"))).unwrap();
    let (file, content) = (graph.files.intern(b"header"), Checksum(u64::MAX));
    let dep = Dep { file, content, flags: Default::default(), marks: Default::default() };
    let jobs: Vec<_> = (0..PAGE_SIZE).map(|number| graph.jobs.intern(&number.to_le_bytes())).collect();
    for job in jobs {
        graph.jobs.edit(job).deps = vec![dep; 1000].into();
        store.commit(&mut graph).unwrap();
        store.checkpointer.is_ready();
    }
    // The one page ends at 3 MB: twelve times the least limit, but only four doublings of it.
    assert!((1..=4).contains(&store.journal.generation), "{} checkpoints", store.journal.generation);
}

#[test]
fn crash_just_after_a_compaction_takes_effect_leaves_the_new_graph_whole() {
    for checkpoints in 1..=3 {
        let folder = tempfile::tempdir().unwrap();
        let directory = OwnPath::trusted(folder.path().join("db"));
        for content in 0..checkpoints {
            let Opened { store, mut graph, .. } = Store::open(&directory).unwrap();
            make(&mut graph, b"old", content);
            store.close(&mut graph).unwrap();
        }
        let mut compact = Graph::default();
        make(&mut compact, b"new", 7);
        compaction::replace(&directory, &mut compact, checkpoints).unwrap();
        // The old journal had yet to be removed.
        Journal::create(&directory, checkpoints).unwrap();

        for _ in 0..2 {
            let Opened { store, mut graph, notice } = Store::open(&directory).unwrap();
            assert_eq!((notice, contents(&graph)), (None, contents(&compact)));
            make(&mut graph, b"new", 7);
            store.close(&mut graph).unwrap();
        }
    }
}
