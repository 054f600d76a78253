//! Grid Engine: `qsub`, `qstat` and `qdel`.

use rustc_hash::FxHashMap;

use super::{Backend, Standing, Submission, Words, words};

/// Grid Engine's own limit is for a runner that hangs: the runner keeps the job's time itself.
const TIME_MARGIN_SECONDS: u64 = 300;

pub struct Sge;

/// A site names its own resources for processors, memory and disk. Without such a name, none is asked for.
fn options(job: &Submission, resource: &str, value: &str) -> Words {
    let request = |name: &str, unit| words(["-l", &format!("{name}={value}{unit}")]);
    let by_site = |unit| job.option(&format!("{resource}_resource")).map(|name| request(name, unit));
    match resource {
        _ if matches!(value, "" | "0") => None,
        "cpu" => by_site(""),
        "mem" | "tmp" => by_site(if value.parse::<u64>().is_ok() { "M" } else { "" }),
        "hard" | "soft" => {
            let given = shlex::split(value).unwrap_or_else(|| words([value]));
            Some([words([&format!("-{resource}")]), given, words(["-hard"])].concat())
        }
        _ => Some(request(resource, "")),
    }
    .unwrap_or_default()
}

fn standing(state: &str) -> Standing {
    let has = |letters: &str| state.contains(|letter| letters.contains(letter));
    match () {
        () if has("E") => Standing::Failed(format!(
            "Grid Engine could not start it ({state}); do the nodes see this directory, and know this user?"
        )),
        () if has("h") => Standing::Stuck(format!("on hold ({state})")),
        () if has("sST") => Standing::Stuck(format!("suspended ({state})")),
        () if has("q") => {
            Standing::Queued(format!("no queue has taken them ({state}); `qalter -w p JOB` says why"))
        }
        () => Standing::Alive,
    }
}

impl Backend for Sge {
    fn submit(&self, job: &Submission) -> Words {
        // `-C ''` keeps the script from being searched for options.
        let mut command = words([
            "qsub", "-terse", "-r", "n", "-b", "n", "-C", "", "-S", "/bin/sh", "-cwd", "-V", "-j", "y",
        ]);
        // A colon would name a host, and a dollar a variable.
        let log = if job.log.contains([':', ',', '$']) { "/dev/null" } else { job.log };
        command.extend(words(["-N", job.tag, "-o", log]));
        command.extend(job.option("default_prio").into_iter().flat_map(|priority| words(["-p", priority])));
        let limit = job.timeout.map(|timeout| timeout.as_secs().saturating_add(TIME_MARGIN_SECONDS));
        command.extend(limit.into_iter().flat_map(|seconds| words(["-l", &format!("h_rt={seconds}")])));
        command.extend(job.resources.iter().flat_map(|(resource, value)| options(job, resource, value)));
        command
    }

    fn list(&self, _tag: &str) -> Words {
        words(["qstat", "-s", "a", "-u", "$user"])
    }

    fn parse_list(&self, output: &str) -> FxHashMap<String, Standing> {
        let entry = |line: &str| {
            let [id, _priority, _name, _user, state, ..] = line.split_whitespace().collect::<Vec<_>>()[..]
            else {
                return None;
            };
            id.parse::<u64>().ok().map(|_| (id.to_owned(), standing(state)))
        };
        output.lines().filter_map(entry).collect()
    }

    /// A job leaves the list as it ends.
    fn unlisted(&self) -> Standing {
        Standing::Exited("no longer in the queue".into())
    }

    fn cancel(&self, ids: &[String]) -> Words {
        [&words(["qdel"]), ids].concat()
    }

    fn cancel_all(&self, tag: &str) -> Words {
        words(["qdel", tag])
    }

    fn has_cancelled(&self, complaint: &str) -> bool {
        let is_harmless = |line: &str| {
            ["does not exist", "has deleted job", "for deletion", "already in deletion"]
                .iter()
                .any(|words| line.contains(words))
        };
        complaint.lines().all(is_harmless)
    }

    fn is_misled_by(&self, variable: &[u8]) -> bool {
        // The first changes the columns of `qstat`.
        matches!(variable, b"SGE_LONG_JOB_NAMES" | b"SGE_DEBUG_LEVEL")
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn resources_become_options_under_the_names_of_the_site() {
        let pairs = |pairs: &[(&str, &str)]| Vec::from_iter(pairs.iter().map(|&(a, b)| (a.into(), b.into())));
        let job = Submission {
            tag: "tag",
            label: "",
            resources: &pairs(&[
                ("cpu", "4"),
                ("mem", "800"),
                ("tmp", "2G"),
                ("soft", "-q 'fast queue'"),
                ("vcs", "1"),
                ("hard", ""),
            ]),
            options: &pairs(&[("mem_resource", "h_vmem"), ("tmp_resource", "disk"), ("default_prio", "-5")]),
            timeout: Some(Duration::from_secs(60)),
            root: b"/r",
            log: "log",
        };
        let expected =
            "-o|log|-p|-5|-l|h_rt=360|-l|h_vmem=800M|-l|disk=2G|-soft|-q|fast queue|-hard|-l|vcs=1";
        assert!(Sge.submit(&job).join("|").ends_with(expected), "{:?}", Sge.submit(&job));
    }

    #[test]
    fn list_gives_each_state_its_meaning() {
        let list = Sge.parse_list(
            "job-ID  prior   name       user  state submit/start at     queue   slots ja-task-ID\n-----\n\
             1 0.5 lmake-1234 me r 01/01/2027 10:00:00 all.q@n1 1\n2 0.0 lmake-1234 me qw 01/01/2027 10:00:00 1\n\
             3 0.0 lmake-1234 me hqw 01/01/2027 10:00:00 1\n4 0.0 lmake-1234 me Eqw 01/01/2027 10:00:00 1\n",
        );
        assert_eq!((list.len(), &list["1"]), (4, &Standing::Alive));
        assert!(matches!(
            [&list["2"], &list["3"], &list["4"]],
            [Standing::Queued(_), Standing::Stuck(_), Standing::Failed(_)]
        ));
    }
}
