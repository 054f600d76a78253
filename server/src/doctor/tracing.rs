//! Runs a small job under each tracing method.

use std::{fs, io};

use lmake_proto::Environment;
use lmake_proto::daemon::{RUNNER_PROGRAM, program_directory};
use lmake_proto::doctor::{Check, Status};
use lmake_proto::job::{Command, Ending, JobResult, JobSpec, Method, Tracing};
use lmake_proto::path::as_bytes;
use lmake_proto::removal::OwnPath;

use crate::process::run_job;

const INPUT: &str = "input";
const ALLOW_LISTENERS: &str =
    "use Linux 5.5 or later, and in a container allow the calls seccomp and process_vm_readv";
const ALLOW_PTRACE: &str = "set the sysctl kernel.yama.ptrace_scope to 0 or 1, and in a container allow ptrace (--cap-add SYS_PTRACE)";

async fn trial(method: Method, environment: &Environment) -> io::Result<JobResult> {
    let folder = tempfile::tempdir()?;
    let top = OwnPath::trusted(folder.path().canonicalize()?);
    let root = top.join("root");
    fs::create_dir(&root)?;
    root.join(INPUT).write("\n")?;
    let script = Some(format!("read line < {INPUT}").into());
    let spec = JobSpec {
        root: as_bytes(&root).into(),
        command: Command { arguments: vec!["/bin/sh".into()], script, ..Command::default() },
        environment: environment.clone(),
        tracing: Tracing { method, ..Tracing::default() },
        tmp: top.join("tmp"),
        output_prefix: top.join("job"),
        ..JobSpec::default()
    };
    run_job(&program_directory()?.join(RUNNER_PROGRAM), spec, async {}).await
}

fn judge(method: Method, trial: io::Result<JobResult>) -> Check {
    let check = |detail: String| Check::ok(format!("tracing {}", method.as_str()), detail);
    // Only the default must work.
    let fault = if method == Method::Auto { Status::Failed } else { Status::Warning };
    let result = match trial {
        Ok(result) => result,
        Err(error) => {
            let way_out = "keep lmake's programs in one folder, and set TMPDIR to one that you can write in";
            return check(error.to_string()).but(fault, way_out);
        }
    };
    let allow = if method == Method::Ptrace { ALLOW_PTRACE } else { ALLOW_LISTENERS };
    let has_seen = result.accesses.iter().any(|access| access.name == INPUT);
    match (result.ending, result.incomplete, result.warning) {
        (Ending::Broken(cause), ..) | (_, Some(cause), _) => check(cause).but(fault, "use another method"),
        (_, _, Some(warning)) => check(warning).but(fault, allow),
        (Ending::Exited(0), ..) if has_seen && result.method == method => check("works".into()),
        (Ending::Exited(0), ..) if has_seen => {
            check(format!("is forbidden here, and {} takes its place", result.method.as_str()))
                .but(Status::Warning, allow)
        }
        _ => check(format!("did not see /bin/sh read a file. {}", result.stderr).trim().into())
            .but(fault, "use another method"),
    }
}

pub async fn methods(environment: &Environment) -> Vec<Check> {
    let mut checks = Vec::new();
    for method in [Method::Auto, Method::Ptrace, Method::LdPreload, Method::LdAudit] {
        checks.push(judge(method, trial(method, environment).await));
    }
    checks
}
