//! Slurm: `sbatch`, `squeue` and `scancel`.

use rustc_hash::FxHashMap;

use super::{Backend, Standing, Submission, Words, words};

/// Those of a job that will start in its turn.
const ORDINARY_REASONS: [&str; 6] = ["None", "Priority", "Resources", "Licenses", "BeginTime", "Cleaning"];

pub struct Slurm;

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
    match state {
        "PENDING" | "CONFIGURING" if ORDINARY_REASONS.contains(&reason) => Standing::Queued(reason.into()),
        "PENDING" => Standing::Stuck(reason.into()),
        "SUSPENDED" | "STOPPED" | "RESV_DEL_HOLD" | "REQUEUE_HOLD" => Standing::Stuck(state.into()),
        "COMPLETED" | "FAILED" => Standing::Exited(state.into()),
        "BOOT_FAIL" | "CANCELLED" | "NODE_FAIL" | "PREEMPTED" | "SPECIAL_EXIT" => {
            Standing::Lost(state.into())
        }
        "TIMEOUT" | "DEADLINE" => Standing::Failed(format!(
            "Slurm ended it at its time limit ({state}); raise the rule's timeout, or choose another partition"
        )),
        "OUT_OF_MEMORY" => Standing::Failed(format!(
            "Slurm ended it as it ran out of memory ({state}); raise mem in the rule's resources"
        )),
        // REVOKED too: in a federation, another cluster has taken the job.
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

    fn list(&self, tag: &str) -> Words {
        let name = format!("--name={tag}");
        words([
            "squeue",
            "--noheader",
            "--me",
            "--all",
            "--federation",
            "--states=all",
            "--format=%i %T %r",
            &name,
        ])
    }

    fn parse_list(&self, output: &str) -> FxHashMap<String, Standing> {
        // A reason may be a sentence.
        let entries = output.lines().filter_map(|line| {
            let mut fields = line.trim().splitn(3, ' ');
            Some((fields.next()?, fields.next()?, fields.next().unwrap_or("None")))
        });
        // Each cluster of a federation may list the job, and only one has not revoked it.
        let (revoked, others): (Vec<_>, Vec<_>) = entries.partition(|(_, state, _)| *state == "REVOKED");
        revoked
            .into_iter()
            .chain(others)
            .map(|(id, state, reason)| (id.into(), standing(state, reason)))
            .collect()
    }

    fn unlisted(&self) -> Standing {
        Standing::Lost("no longer in the queue".into())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn list_keeps_whole_reasons_and_the_word_of_the_cluster_that_has_the_job() {
        let drained = "Nodes required for job are DOWN, DRAINED or reserved";
        let cases = [
            ("7 PENDING Priority".to_owned(), Standing::Queued("Priority".into())),
            (format!("7 PENDING {drained}"), Standing::Stuck(drained.into())),
            ("7 PENDING QOSMaxJobsPerUserLimit".into(), Standing::Stuck("QOSMaxJobsPerUserLimit".into())),
            ("7 SUSPENDED None".into(), Standing::Stuck("SUSPENDED".into())),
            ("7 REVOKED None".into(), Standing::Alive),
            ("7 NODE_FAIL None\n7 REVOKED None".into(), Standing::Lost("NODE_FAIL".into())),
        ];
        for (output, expected) in cases {
            assert_eq!(Slurm.parse_list(&output)["7"], expected);
        }
    }
}
