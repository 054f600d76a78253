//! The checks of the caches and batch systems that the rules or the environment name.

use std::env;
use std::rc::Rc;

use lmake_proto::Environment;
use lmake_proto::doctor::{Check, Status};

use crate::backend::probe;
use crate::cache::Directory;
use crate::plan::{Cache, RemoteBackend};
use crate::rules::description::Description;

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn or_unused(checks: Vec<Check>, name: &str, detail: &str) -> Vec<Check> {
    if checks.is_empty() { vec![Check { status: Status::Unused, ..Check::ok(name, detail) }] } else { checks }
}

pub fn caches(description: &Description) -> Vec<Check> {
    let of_variable = variable("LMAKE_CACHE").map(|dir| Cache {
        name: "LMAKE_CACHE".into(),
        dir,
        repo: String::new(),
        size: 0,
    });
    let check = |cache: Cache| {
        let check = |detail: String| Check::ok(format!("cache {}", cache.name), detail);
        match Directory::new(&cache).check() {
            Ok(()) => check(format!("{} can be read and written", cache.dir)),
            Err(error) => check(error.to_string())
                .but(Status::Warning, "make or mount that directory, and let your group write in it"),
        }
    };
    let checks = description.caches().into_iter().chain(of_variable).map(check).collect();
    or_unused(checks, "cache", "no rule names one, and LMAKE_CACHE is not set")
}

pub async fn backends(description: &Description, environment: Rc<Environment>) -> Vec<Check> {
    let of_variable = variable("LMAKE_BACKEND")
        .filter(|name| name != "local")
        .map(|name| RemoteBackend::with_defaults(&name));
    let mut checks = Vec::new();
    for backend in description.backends().into_iter().chain(of_variable) {
        let (name, is_chosen) = (backend.name.clone(), backend.address.is_some());
        let check = |detail: String| Check::ok(format!("backend {name}"), detail);
        checks.push(match probe(backend, environment.clone()).await {
            Ok(address) if address.ip().is_loopback() && !is_chosen => {
                check(format!("its queue answers, but other hosts cannot call back at {}", address.ip()))
                    .but(Status::Warning, format!("set lmake.config.backends.{name}.address"))
            }
            Ok(address) => check(format!("its queue answers, and jobs will call back at {}", address.ip())),
            Err(cause) => {
                check(cause).but(Status::Failed, "make its commands work in this shell, or use lmake --local")
            }
        });
    }
    or_unused(checks, "backend", "no rule names one, and LMAKE_BACKEND is not set")
}
