//! Picks what really traces a job, falling back from what its rule asks for to what this machine allows.

use std::path::PathBuf;

use bstr::BString;
use lmake_proto::job::Method;

use super::net::Net;
use super::ptrace::{Powers, is_recent_kernel};
use super::shim::{AUDIT, Library, PRELOAD};

pub struct Choice {
    pub method: Method,
    pub shim: Option<(&'static Library, BString)>,
    pub warning: Option<String>,
}

/// What a runner has found out and set up, each when it was first needed.
#[derive(Default)]
pub struct Means {
    powers: Option<Powers>,
    net: Option<Result<Net, String>>,
    shim_directory: Option<PathBuf>,
}

impl Means {
    pub fn net(&self) -> Option<&Net> {
        self.net.as_ref()?.as_ref().ok()
    }

    fn try_net(&mut self) -> Result<Method, String> {
        let powers = *self.powers.get_or_insert_with(Powers::probe);
        powers.read_memory.map_err(|error| error.desc())?;
        let net = self.net.get_or_insert_with(Net::install).as_mut().map_err(|cause| cause.clone())?;
        net.improve();
        Ok(Method::Auto)
    }

    fn try_ptrace(&mut self) -> Result<Method, String> {
        self.powers.get_or_insert_with(Powers::probe).trace.map_err(|error| error.desc())?;
        is_recent_kernel().then_some(Method::Ptrace).ok_or_else(|| "it needs Linux 5.3".into())
    }

    pub fn choose(&mut self, wanted: Method, has_chroot: bool) -> Result<Choice, String> {
        let complete = match wanted {
            Method::Ptrace => self.try_ptrace().or_else(|ptrace| self.try_net().map_err(|net| (net, ptrace))),
            // In a `chroot` there may be no shim, and no C library that could load one.
            _ if wanted == Method::Auto || has_chroot && wanted != Method::None => {
                self.try_net().or_else(|net| self.try_ptrace().map_err(|ptrace| (net, ptrace)))
            }
            _ => Ok(wanted),
        };
        let mut warning = None;
        let method = match complete {
            Ok(method) => method,
            Err((net, ptrace)) => {
                let cause = format!("neither seccomp notification ({net}) nor ptrace ({ptrace}) works here");
                if has_chroot {
                    return Err(format!(
                        "cannot trace a job in a chroot: {cause}; use autodep = 'none' and ldepend"
                    ));
                }
                warning = Some(format!(
                    "{cause}, so jobs are traced by ld_preload, which refuses static and Go programs, and misses raw \
                     system calls and programs started by env -i; allow one of the two, or name such inputs with ldepend"
                ));
                Method::LdPreload
            }
        };
        let mut unpack =
            |library: &'static Library| library.unpack(&mut self.shim_directory).map(|path| (library, path));
        let shim = match method {
            Method::LdPreload => Some(unpack(&PRELOAD).map_err(|error| error.to_string())?),
            Method::LdAudit => Some(unpack(&AUDIT).map_err(|error| error.to_string())?),
            // The net alone is only slower.
            Method::Auto if !has_chroot => unpack(&PRELOAD).ok(),
            _ => None,
        };
        Ok(Choice { method, shim, warning })
    }
}
