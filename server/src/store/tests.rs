use bstr::BString;
use lmake_proto::checksum::Checksum;
use proptest::prelude::*;

use super::*;
use crate::graph::{Dep, FileId, FileRecord, Id, JobRecord, State};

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
    let (content, count, (flags, marks)) =
        (Checksum(content.wrapping_sub(1) % 3), content % 97, Default::default());
    let dep = |index| Dep { file: FileId::from_index(index), content, flags, marks };
    graph.set_deps(job, &(0..graph.files.len()).rev().take(count as usize).map(dep).collect::<Vec<_>>(), 0);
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
            if crashes {
                store.checkpointer.abandon();
            } else {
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
fn snapshot_that_went_back_in_time_or_is_damaged_is_noticed() {
    for damage in 0..5 {
        let folder = tempfile::tempdir().unwrap();
        let directory = OwnPath::trusted(folder.path().join("db"));
        let path = directory.join("snapshot");
        let [old, mut new] = [7, 8].map(|content| {
            let Opened { store, mut graph, .. } = Store::open(&directory).unwrap();
            make(&mut graph, b"file", content);
            store.close(&mut graph).unwrap();
            fs::read(&path).unwrap()
        });
        match damage {
            0 => path.write(old),
            1 => path.write(""),
            2 => path.write(&new[..new.len() - 1]),
            3 => path.remove(),
            _ => {
                *new.last_mut().unwrap() ^= 1;
                path.write(new)
            }
        }
        .unwrap();

        let opened = Store::open(&directory).unwrap();
        assert!(opened.notice.unwrap().contains("set aside"));
        assert_eq!(opened.graph.files.len(), 0);
    }
}

#[test]
fn large_snapshot_is_not_rewritten_for_every_few_jobs() {
    let folder = tempfile::tempdir().unwrap();
    let directory = OwnPath::trusted(folder.path().join("db"));
    let Opened { mut store, mut graph, .. } = Store::open(&directory).unwrap();
    let (file, content) = (graph.files.intern(b"header"), Checksum(u64::MAX));
    let dep = Dep { file, content, flags: Default::default(), marks: Default::default() };
    for number in 0..256u32 {
        let job = graph.jobs.intern(&number.to_le_bytes());
        graph.set_deps(job, &[dep; 1000], 1000);
        store.commit(&mut graph).unwrap();
        store.checkpointer.is_ready();
    }
    // It ends at 3 MB: twelve times the least limit, but only four doublings of it.
    assert!((1..=4).contains(&store.journal.generation), "{} checkpoints", store.journal.generation);
    store.close(&mut graph).unwrap();

    let generations = journal::generations(&directory).unwrap();
    let Opened { store, mut graph, .. } = Store::open(&directory).unwrap();
    make(&mut graph, b"small change", 7);
    store.close(&mut graph).unwrap();
    assert_eq!(journal::generations(&directory).unwrap(), generations);
}

#[test]
fn edits_during_a_checkpoint_come_back_wherever_it_stops() {
    for page_count in 0..12 {
        let folder = tempfile::tempdir().unwrap();
        let directory = OwnPath::trusted(folder.path().join("db"));
        let Opened { mut store, mut graph, .. } = Store::open(&directory).unwrap();
        (0..1200u64).for_each(|number| make(&mut graph, &(number % 600).to_le_bytes(), number));
        store.append(&mut graph).unwrap();
        store.journal = Journal::create(&directory, 1).unwrap();
        graph.sweep_segments();
        let mut draft = snapshot::Draft::begin(&directory, &graph, 1).unwrap();
        let mut is_whole = false;
        for page in 0..page_count {
            (0..9u64).for_each(|step| make(&mut graph, &(step * 80 + page).to_le_bytes(), page + step + 50));
            draft.note_edits(&graph);
            store.append(&mut graph).unwrap();
            is_whole = !draft.write_page(&graph).unwrap();
        }
        assert!(is_whole || page_count < 11);
        if is_whole {
            draft.publish(&directory).unwrap();
        }
        let opened = Store::open(&directory).unwrap();
        assert_eq!((opened.notice, contents(&opened.graph)), (None, contents(&graph)));
    }
}

#[test]
fn crash_just_after_a_compaction_takes_effect_leaves_the_new_graph_whole() {
    for checkpoints in 0..=2 {
        let folder = tempfile::tempdir().unwrap();
        let directory = OwnPath::trusted(folder.path().join("db"));
        for content in 0..=checkpoints {
            let Opened { mut store, mut graph, .. } = Store::open(&directory).unwrap();
            make(&mut graph, b"old", content);
            if content < checkpoints { store.close(&mut graph) } else { store.commit(&mut graph) }.unwrap();
        }
        let mut compact = Graph::default();
        make(&mut compact, b"new", 7);
        // The old journal has yet to be removed.
        snapshot::write_whole(&directory, &compact).unwrap();

        for _ in 0..2 {
            let Opened { store, mut graph, notice } = Store::open(&directory).unwrap();
            assert_eq!((notice, contents(&graph)), (None, contents(&compact)));
            make(&mut graph, b"new", 7);
            store.close(&mut graph).unwrap();
        }
    }
}

fn store_of_format_1() -> (tempfile::TempDir, OwnPath) {
    let folder = tempfile::tempdir().unwrap();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/store-1.tar.gz");
    let status = std::process::Command::new("tar").args(["-xf", archive]).current_dir(&folder).status();
    assert!(status.unwrap().success());
    let directory = OwnPath::trusted(folder.path().join("db"));
    (folder, directory)
}

#[test]
fn migration_that_stops_at_any_step_loses_nothing() {
    for steps in 0..5 {
        let (_folder, directory) = store_of_format_1();
        let (old, _) = format_1::load(&directory).unwrap();
        let expected = (contents(&old), old.globals.clone());
        assert!(old.jobs.len() > 1);
        match steps {
            0 => {}
            1 => {
                drop(Journal::create(&directory, 2).and_then(|_| snapshot::Draft::begin(&directory, &old, 2)))
            }
            2 => _ = snapshot::write_whole(&directory, &old).unwrap(),
            3 => Store::migrate(&directory, old).unwrap(),
            _ => {
                // As a full disk would, this makes it fail.
                fs::create_dir(directory.join("format.new")).unwrap();
                assert!(matches!(Store::open(&directory), Err(OpenError::Disk(..))));
                directory.join("format.new").remove().unwrap();
            }
        }
        for _ in 0..2 {
            let Opened { graph, notice, .. } = Store::open(&directory).unwrap();
            assert_eq!((notice, &(contents(&graph), graph.globals)), (None, &expected));
            assert_eq!(fs::read_dir(&directory).unwrap().count(), 3, "the format, a snapshot and a journal");
        }
    }
}

#[test]
fn store_of_format_1_that_lost_the_end_of_its_journal_keeps_the_rest() {
    let (_folder, directory) = store_of_format_1();
    let journal = fs::File::options().write(true).open(journal::path(&directory, 1)).unwrap();
    journal.set_len(journal.metadata().unwrap().len() - 1).unwrap();
    let Opened { graph, notice, .. } = Store::open(&directory).unwrap();
    assert!(notice.unwrap().contains("its last records"));
    assert!(graph.files[graph.files.find(b"a.copy").unwrap()].record.marks.contains(FileMarks::DOUBTED));
    assert_eq!(Store::open(&directory).unwrap().notice, None);
}
