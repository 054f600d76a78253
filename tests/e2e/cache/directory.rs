//! The directory itself: its size, its modes, its format, and what happens when it is in a bad way.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use super::{JOIN, JOINED, cached, checkout, entries};
use crate::harness::{Outcome, Repo, skip, wait_for};

/// Each result takes 100 kB, however it is compressed, and ends with `a` and its number.
const BULKY: &str = r"
    class Bulky(Cached):
        target = r'n{N:\d+}'
        cmd = 'head -c 100000 /dev/urandom; echo; cat a; echo $N'
";

fn bulky(size: u64) -> Repo {
    let repo = cached(BULKY, JOINED);
    repo.edit("Lmakefile.py", "10**8", &size.to_string());
    repo
}

fn used(repo: &Repo) -> u64 {
    entries(repo).iter().map(|entry| entry.metadata().map_or(0, |status| status.size())).sum()
}

#[track_caller]
fn warns_once(outcome: Outcome, text: &str) {
    let count = format!("{}{}", outcome.stdout, outcome.stderr).matches("warning: cache team").count();
    assert_eq!(count, 1, "{outcome}");
    outcome.says(text);
}

#[test]
fn least_recently_used_leaves_first() {
    let repo = bulky(350_000);
    repo.sh("lmake n1; lmake n2; lmake n3");
    // Dates are as coarse as the file clock, so they are spread out, in the same order.
    let mut stored = entries(&repo);
    stored.sort_by_key(|entry| entry.metadata().unwrap().modified().unwrap());
    for (entry, hours) in stored.iter().zip([3, 2, 1]) {
        fs::File::open(entry).unwrap().set_modified(SystemTime::now() - Duration::from_hours(hours)).unwrap();
    }
    repo.write(repo.outside("cache/notes"), "not lmake's");
    repo.sh("rm n1; lmake n1; lmake n4");
    assert!(used(&repo) <= 350_000);
    checkout(&repo).lmake("n1 n3 n4").ran(0);
    checkout(&repo).lmake("n2").ran(1);
    repo.holds(repo.outside("cache/notes"), "not lmake's");
}

#[test]
fn draft_left_by_a_kill_counts_and_leaves() {
    let repo = bulky(350_000);
    repo.lmake("n1");
    let draft = entries(&repo)[0].with_extension("0123456789abcdef");
    repo.sh(&format!(
        "truncate -s 200000 {draft:?}; touch -d yesterday {draft:?}; echo junk > ../cache/usage"
    ));
    repo.lmake("n2").never_says("warning");
    assert!(!draft.exists());
    checkout(&repo).lmake("n1 n2").ran(0);
}

#[test]
fn entries_are_compressed_and_open_to_the_directorys_group_whatever_the_umask() {
    let repo = cached("class Zeros(Cached):\n    target = 'out'\n    cmd = 'head -c 9M /dev/zero'", &[]);
    repo.sh("chmod 2770 ../cache; umask 077; lmake out");
    assert!((1..20_000).contains(&used(&repo)));
    repo.sh("cd ../cache; stat -c %a usage */ */*").prints(&["660", "2770", "660"]);
}

#[test]
fn damage_anywhere_in_an_entry_is_a_warning_and_a_miss() {
    let repo = bulky(1_000_000);
    repo.lmake("n1");
    let damages: [fn(&mut Vec<u8>); 5] = [
        |bytes| bytes[0] ^= 1,
        |bytes| bytes[60] ^= 1,
        |bytes| bytes[50_000] ^= 1,
        |bytes| bytes.truncate(70_000),
        Vec::clear,
    ];
    for damage in damages {
        let entry = &entries(&repo)[0];
        let mut bytes = fs::read(entry).unwrap();
        damage(&mut bytes);
        fs::write(entry, bytes).unwrap();
        repo.remove("n1");
        warns_once(repo.lmake("n1").ran(1), "is damaged");
        assert!(repo.read("n1").ends_with("\n11\n"));
    }
    checkout(&repo).lmake("n1").ran(0).never_says("warning");
}

#[test]
fn missing_unwritable_or_tiny_cache_is_one_warning() {
    let repo = bulky(1_000_000);
    repo.sh("rmdir ../cache");
    warns_once(repo.lmake("n1 n2").ran(2), "is missing");
    repo.sh("mkdir ../cache");
    repo.lmake("n3").never_says("warning");
    // Permissions would not stop root.
    repo.sh("rm ../cache/usage n3; mkdir ../cache/usage");
    warns_once(repo.lmake("n3 n4 n5").ran(2).count("hit_steady", 1), "cannot write");
    repo.edit("Lmakefile.py", "1000000", "50000");
    warns_once(repo.lmake("n6 n7").ran(2), "too large");
}

#[test]
fn full_then_read_only_disk_is_a_warning_and_still_serves_what_it_holds() {
    let repo = bulky(1_000_000);
    let mount = "mount -t tmpfs -o size=150k tmpfs ../cache";
    if repo.try_sh(&format!("unshare -Urm {mount}")).code != Some(0) {
        return skip("there are no mount namespaces");
    }
    let story = "lmake n1; lmake n2; mount -o remount,bind,ro ../cache; rm n1 n2; lmake n1 n2";
    let outcome = repo.sh(&format!("unshare -Urm sh -ec '{mount}; trap \"lmake --stop\" EXIT; {story}'"));
    outcome.says("No space left").says("Read-only").says("1 hit_steady");
}

#[test]
fn bad_settings_are_named() {
    let repo = cached(JOIN, JOINED);
    let rules = repo.read("Lmakefile.py");
    for (key, value) in [("size", "None"), ("size", "'1G'"), ("dir", "''"), ("tag", "'s3'")] {
        repo.write("Lmakefile.py", format!("{rules}lmake.config.caches.team['{key}'] = {value}\n"));
        repo.lmake_refuses("out").says(&format!("lmake.config.caches.team.{key}"));
    }
}

#[test]
fn entry_of_format_1_is_a_hit_and_a_later_format_is_passed_over() {
    let repo = cached(JOIN, JOINED);
    // Or the entry would name the programs of the machine that made it.
    repo.more_rules("lmake.config.track_outside = 'none'");
    repo.sh(concat!("tar -C ../cache -xf ", env!("CARGO_MANIFEST_DIR"), "/tests/data/cache-1.tar.gz"));
    repo.lmake("out").ran(0).event("hit_done", "out");
    repo.holds("out", "12");
    let entry = &entries(&repo)[0];
    let mut bytes = fs::read(entry).unwrap();
    bytes[12] = 200;
    fs::write(entry, bytes).unwrap();
    checkout(&repo).lmake("out").ran(1).never_says("warning");
    assert!(entry.exists());
}

#[test]
fn eight_checkouts_that_share_a_small_cache_under_kills_all_end_right() {
    const SIZE: u64 = 1_500_000;
    let origin = bulky(SIZE);
    let all = (0..10).map(|number| format!("n{number} ")).collect::<String>();
    let work = |seed: u64| {
        let (repo, mut random) = (checkout(&origin), fastrand::Rng::with_seed(seed));
        let mut hits = 0;
        for _ in 0..4 {
            let word = random.u8(..2).to_string();
            repo.write("a", &word);
            let mut build = repo.start(&all);
            let doomed = format!("n{}", random.u8(..10));
            // The kill comes as that target is written, by a job or from the cache.
            let stamp =
                || repo.path(&doomed).metadata().ok().map(|status| (status.ctime(), status.ctime_nsec()));
            let before = stamp();
            wait_for("a target", || stamp() != before || !build.is_running());
            repo.kill_server_if_any();
            let outcomes = [build.finish(), repo.lmake(&all).never_says("warning: cache")];
            hits += outcomes.iter().map(|outcome| outcome.stdout.matches("hit_").count()).sum::<usize>();
            for number in 0..10 {
                let bytes = fs::read(repo.path(format!("n{number}"))).unwrap();
                assert_eq!(bytes[100_000..], *format!("\n{word}{number}\n").as_bytes(), "seed {seed}");
            }
            let usage = fs::File::open(origin.outside("cache/usage")).unwrap();
            usage.lock().unwrap();
            assert!(used(&origin) <= SIZE, "seed {seed}");
        }
        hits
    };
    let hits: usize = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..8).map(|seed| scope.spawn(move || work(seed))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert!(hits > 0);
}
