//! Turns a rule and the values of one job into a command and its environment.

use std::borrow::Cow;
use std::fmt::Write;

use bstr::BString;
use lmake_proto::job::{Command, SEQUENCE_VARIABLE};
use lmake_proto::{Environment, Name, path};

use super::description::{JobValues, Template};
use super::installation::Installation;
use super::pattern::{expand, pieces};
use super::targets::JobTargets;
use super::{Rule, STDIN_KEY};
use crate::text::{escaped_byte, to_bytes, to_text};

/// `None` if it takes Python.
pub fn fill(template: &Template, stems: &[BString]) -> Option<BString> {
    match template {
        Template::Pieces(description) => Some(expand(&pieces(description), stems)),
        Template::Python(_) => None,
    }
}

/// One job of a rule.
pub struct Instance<'a> {
    pub rule: &'a Rule,
    pub stems: &'a [BString],
    pub targets: JobTargets,
    /// Each static dependency, after its index in the rule.
    pub deps: Vec<(usize, Cow<'a, [u8]>)>,
}

/// What changes from one run of a job to the next.
pub struct RunValues {
    pub resources: Vec<(String, u64)>,
    pub job_tokens: f64,
    pub sequence: u64,
    pub slot: u32,
}

impl<'a> Instance<'a> {
    pub fn new(rule: &'a Rule, stems: &'a [BString], deps: Vec<(usize, Cow<'a, [u8]>)>) -> Self {
        Self { rule, stems, targets: rule.targets_of(stems), deps }
    }

    fn keyed_deps(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.deps.iter().map(|(index, name)| (self.rule.recipe.deps[*index].key.as_str(), &**name))
    }

    pub fn values(&self) -> JobValues {
        let stems = self.rule.stems.iter().zip(self.stems);
        let local = |name: &[u8]| match path::is_absolute(name) {
            true => to_text(name).into_owned(),
            false => to_text(&path::localize(name, &self.rule.cwd)).into_owned(),
        };
        JobValues {
            stems: stems
                .filter_map(|(stem, value)| Some((stem.name.clone()?, to_text(value).into())))
                .collect(),
            targets: self.targets.values(),
            deps: (self.keyed_deps().filter(|(key, _)| *key != STDIN_KEY))
                .map(|(key, name)| (key.to_owned(), local(name)))
                .collect(),
            ..JobValues::default()
        }
    }

    pub fn tmp_variables(&self) -> Vec<BString> {
        let recipe = &self.rule.recipe;
        let has_own_tmp = recipe.environment.iter().any(|variable| variable.name == "TMPDIR");
        let names = [("TMPDIR", !has_own_tmp), ("HOME", recipe.homeless)];
        names.into_iter().filter(|(_, wanted)| *wanted).map(|(name, _)| name.into()).collect()
    }

    pub fn command(&self, run: RunValues, installation: &Installation) -> (Command, Environment) {
        let recipe = &self.rule.recipe;
        let mut environment = installation.job_environment();
        environment.push((SEQUENCE_VARIABLE.into(), run.sequence.to_string().into()));
        environment.push(("SMALL_ID".into(), run.slot.to_string().into()));
        let declared = recipe.environment.iter();
        environment.extend(declared.map(|variable| (to_bytes(&variable.name), to_bytes(&variable.value))));
        let values = JobValues { resources: run.resources, job_tokens: run.job_tokens, ..self.values() };
        let mut script = to_bytes(&recipe.script);
        if recipe.is_python {
            script = [python_prelude(&values).as_bytes(), &script].concat().into();
        } else {
            environment.extend(shell_variables(&values, &recipe.variables));
        }

        let command = Command {
            arguments: recipe.interpreter.iter().map(|word| to_bytes(word)).collect(),
            script: Some(script),
            directory: self.rule.cwd.clone(),
            chroot: recipe.chroot.as_deref().map(to_bytes),
            stdin: self.keyed_deps().find(|(key, _)| *key == STDIN_KEY).map(|(_, name)| Name::from(name)),
            stdout: self.targets.stdout().cloned(),
        };
        (command, last_of_each(environment))
    }
}

fn last_of_each(mut environment: Environment) -> Environment {
    environment.reverse();
    environment.sort_by(|left, right| left.0.cmp(&right.0));
    environment.dedup_by(|later, first| later.0 == first.0);
    environment
}

/// From the lowest precedence to the highest.
fn shell_variables(values: &JobValues, used: &[String]) -> Environment {
    let used: rustc_hash::FxHashSet<&str> = used.iter().map(String::as_str).collect();
    let numbers = (values.resources.iter().map(|(name, amount)| (name.as_str(), amount.to_string())))
        .chain([("job_tokens", values.job_tokens.to_string())])
        .map(|(name, number)| (name, BString::from(number)));
    let texts = values.deps.iter().chain(&values.targets).chain(&values.stems);
    let all = numbers.chain(texts.map(|(name, value)| (name.as_str(), to_bytes(value))));
    all.filter(|(name, _)| used.contains(name)).map(|(name, value)| (name.into(), value)).collect()
}

/// Pure ASCII, so that no locale can misread it.
fn python_string(text: &str) -> String {
    let mut literal = String::from("'");
    for character in text.chars() {
        let _ = match (character, escaped_byte(character)) {
            (_, Some(byte)) => write!(literal, "\\udc{byte:02x}"),
            ('\'' | '\\', _) => write!(literal, "\\{character}"),
            (' '..='~', _) => write!(literal, "{character}"),
            _ => write!(literal, "\\U{:08x}", u32::from(character)),
        };
    }
    literal + "'"
}

fn python_prelude(values: &JobValues) -> String {
    fn dict<T>(pairs: &[(String, T)], literal: impl Fn(&T) -> String) -> String {
        let entries: Vec<_> =
            pairs.iter().map(|(key, value)| format!("{}: {}", python_string(key), literal(value))).collect();
        format!("{{{}}}", entries.join(", "))
    }
    let texts = |pairs| dict(pairs, |value: &String| python_string(value));
    format!(
        "_lmake_job = {{'stems': {}, 'targets': {}, 'deps': {}, 'resources': {}, 'job_tokens': {}}}\n",
        texts(&values.stems),
        texts(&values.targets),
        texts(&values.deps),
        dict(&values.resources, u64::to_string),
        values.job_tokens,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn python_literal_keeps_any_name_as_text() {
        assert_eq!(python_string(&to_text(b"a'\\\n\xe9\xc3\xa9")), r"'a\'\\\U0000000a\udce9\U000000e9'");
    }
}
