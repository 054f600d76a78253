//! Writes the script of `lshow -S`, which does a job again with a plain `sh` and no server.

use std::path::Path;

use bstr::{BString, ByteVec};
use lmake_proto::path::{as_bytes, as_path, shell_quote};
use lmake_proto::report::CommandReport;

/// Linux refuses an argument of 128 KiB.
const MAX_ARGUMENT_SIZE: usize = 100_000;

pub fn words(words: &[BString]) -> Vec<u8> {
    bstr::join(" ", words.iter().map(|word| shell_quote(word)))
}

/// It is one subshell, so that the scripts of several jobs can follow each other.
pub fn script(title: &str, root: &Path, autodep: &Path, report: &CommandReport) -> Vec<u8> {
    let command = &report.command;
    let absolute = |name: &[u8]| shell_quote(as_bytes(&root.join(as_path(name))));
    let mut script = Vec::new();
    let mut line = |parts: &[&[u8]]| {
        script.push_str(parts.concat());
        script.push(b'\n');
    };
    line(&[b"#!/bin/sh\n# ", title.as_bytes(), b"\n("]);
    line(&[b"work=$(mktemp -d) && mkdir \"$work/tmp\" || exit"]);
    line(&[b"trap 'rm -rf \"$work\"' EXIT"]);
    for name in &report.cleared {
        line(&[b"rm -f ", &absolute(name), b" || exit"]);
    }
    for name in &report.directories {
        line(&[b"mkdir -p ", &absolute(name), b" || exit"]);
    }
    let script_arguments = match &command.script {
        None => Vec::new(),
        Some(text) if text.len() <= MAX_ARGUMENT_SIZE => [b" -c ", shell_quote(text).as_slice()].concat(),
        Some(text) => {
            // `printf` is built into the shell, so the limit does not apply to it.
            line(&[b"printf %s ", &shell_quote(text), b" >\"$work/script\" || exit"]);
            b" \"$work/script\"".to_vec()
        }
    };
    let directory = absolute(&command.directory);
    line(&[b"cd ", &directory, b" || exit"]);
    line(&[if report.has_callers_environment { b"env \\" } else { b"env -i \\" }]);
    for (name, value) in &report.environment {
        line(&[b"  ", &shell_quote(name), b"=", &shell_quote(value), b" \\"]);
    }
    for name in &report.tmp_variables {
        line(&[b"  ", &shell_quote(name), b"=\"$work/tmp\" \\"]);
    }
    // This traces nothing, but gives `ldepend` and its like someone to talk to.
    line(&[b"  ", &shell_quote(as_bytes(autodep)), b" -m none -o /dev/null -- \\"]);
    if let Some(jail) = &command.chroot {
        // Unlike `chroot`, `nsenter` keeps the job in its directory, and needs no shell in the jail.
        line(&[br#"  $([ "$(id -u)" = 0 ] || echo unshare -Uc --keep-caps) \"#]);
        line(&[b"  nsenter --root=", &absolute(jail), b" --wd=", &directory, b" -- \\"]);
    }
    let stdin = command.stdin.as_ref().map_or_else(|| "/dev/null".into(), |name| absolute(name));
    let stdout = command.stdout.as_ref().map(|name| [b" >", absolute(name).as_slice()].concat());
    line(&[b"  ", &words(&command.arguments), &script_arguments, b" <", &stdin, &stdout.unwrap_or_default()]);
    line(&[b") || exit"]);
    script
}
