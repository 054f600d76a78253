//! Slurm: `sbatch`, `squeue` and `scancel`.

use rustc_hash::FxHashMap;

use super::{Backend, Standing, Submission, Words};

pub struct Slurm;

fn words<const N: usize>(words: [&str; N]) -> Words {
    words.map(str::to_owned).into()
}

/// Empty and zero leave the choice to Slurm, for which `--mem=0` would be all of a node's memory.
fn option(resource: &str, value: &str) -> Option<String> {
    (!matches!(value, "" | "0")).then(|| match resource {
        "cpu" => format!("--cpus-per-task={value}"),
        "mem" => format!("--mem={value}M"),
        "gpu" => format!("--gpus={value}"),
        "licence" | "licences" | "license" => format!("--licenses={value}"),
        _ => format!("--{resource}={value}"),
    })
}

fn standing(state: &str, reason: &str) -> Standing {
    let is_for_good = reason.starts_with("JobHeld")
        || reason.contains("PerJob")
        || matches!(reason, "BadConstraints" | "InvalidAccount" | "InvalidQOS")
        || reason.starts_with("Partition");
    match state {
        "PENDING" if is_for_good => Standing::Stuck(reason.into()),
        "COMPLETED" | "FAILED" => Standing::Exited(state.into()),
        "BOOT_FAIL" | "CANCELLED" | "NODE_FAIL" | "PREEMPTED" | "REVOKED" | "SPECIAL_EXIT" => {
            Standing::Lost(state.into())
        }
        "TIMEOUT" | "DEADLINE" => Standing::Exceeded(format!(
            "Slurm ended it at its time limit ({state}); raise the rule's timeout, or choose another partition"
        )),
        "OUT_OF_MEMORY" => Standing::Exceeded(format!(
            "Slurm ended it as it ran out of memory ({state}); raise mem in the rule's resources"
        )),
        _ => Standing::Alive,
    }
}

impl Backend for Slurm {
    fn submit(&self, job: &Submission) -> Words {
        // Slurm takes the log's whole path for a pattern, in which a backslash cannot be quoted.
        let log = if job.root.iter().any(|byte| b"%\\".contains(byte)) { "/dev/null" } else { job.log };
        let mut command =
            words(["sbatch", "--parsable", "--no-requeue", "--export=ALL", "--nodes=1", "--ntasks=1"]);
        command.extend([
            format!("--job-name={}", job.tag),
            format!("--comment={}", job.label),
            format!("--output={log}"),
        ]);
        command.extend(
            job.timeout.map(|timeout| format!("--time={}", timeout.as_millis().div_ceil(60_000).max(1))),
        );
        command.extend(job.resources.iter().filter_map(|(resource, value)| option(resource, value)));
        command
    }

    fn parse_id(&self, output: &str) -> Option<String> {
        // A site's wrapper may print more, and a cluster's name may follow.
        let mut ids = output.lines().rev().filter_map(|line| line.trim().split(';').next());
        ids.find(|id| id.parse::<u64>().is_ok()).map(str::to_owned)
    }

    fn list(&self, tag: &str) -> Words {
        let name = format!("--name={tag}");
        words(["squeue", "--noheader", "--me", "--all", "--states=all", "--format=%i %T %r", &name])
    }

    fn parse_list(&self, output: &str) -> FxHashMap<String, Standing> {
        let entry = |line: &str| {
            let mut fields = line.split_whitespace();
            Some((fields.next()?.to_owned(), standing(fields.next()?, fields.next().unwrap_or_default())))
        };
        output.lines().filter_map(entry).collect()
    }

    fn cancel(&self, ids: &[String]) -> Words {
        [&words(["scancel", "--quiet"]), ids].concat()
    }

    fn cancel_all(&self, tag: &str) -> Words {
        words(["scancel", "--quiet", &format!("--name={tag}")])
    }

    fn is_misled_by(&self, variable: &[u8]) -> bool {
        variable.starts_with(b"SQUEUE_")
            || variable.starts_with(b"SCANCEL_")
            || matches!(variable, b"SBATCH_WAIT" | b"SBATCH_ARRAY_INX" | b"SBATCH_CLUSTERS" | b"SBATCH_ERROR")
    }
}
