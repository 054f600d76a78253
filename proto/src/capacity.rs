//! How many processors and how much memory this process may use, its control groups included.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// Where systemd and every container runtime mount them.
const MOUNT_POINT: &str = "/sys/fs/cgroup";
/// Version 1 says "no limit" with a number near the largest.
const NO_MEMORY_LIMIT: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capacity {
    pub processors: u64,
    /// In bytes.
    pub memory: u64,
    /// The control groups that set a limit.
    pub limiting_groups: Vec<String>,
}

impl Capacity {
    /// `processors` is the number that the affinity allows.
    pub fn current(processors: u64) -> Self {
        let memory = nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |system| system.ram_total());
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self { processors, memory, limiting_groups: Vec::new() }
            .within(&membership, |path| fs::read_to_string(path).ok())
    }

    /// A group is bound by all those above it. In a container, only the top of the path may be there.
    fn within(mut self, membership: &str, read: impl Fn(&Path) -> Option<String>) -> Self {
        for line in membership.lines() {
            let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
            let hierarchy = controllers.split(',').find(|name| matches!(*name, "" | "cpu" | "memory"));
            let Some(hierarchy) = hierarchy else { continue };
            for group in Path::new(group.trim_start_matches('/')).ancestors() {
                let directory = Path::new(MOUNT_POINT).join(hierarchy).join(group);
                let text = |name| read(&directory.join(name));
                let number = |name| text(name)?.trim().parse::<u64>().ok();
                let (quota, memory) = match hierarchy {
                    "cpu" => (
                        number("cpu.cfs_quota_us").and_then(|it| Some((it, number("cpu.cfs_period_us")?))),
                        None,
                    ),
                    "memory" => (None, number("memory.limit_in_bytes").filter(|&it| it < NO_MEMORY_LIMIT)),
                    _ => (text("cpu.max").and_then(|text| parse_quota(&text)), number("memory.max")),
                };
                let processors = quota.map(|(time, period)| time.div_ceil(period.max(1)).max(1));
                self.processors = processors.unwrap_or(u64::MAX).min(self.processors);
                self.memory = memory.unwrap_or(u64::MAX).min(self.memory);
                if processors.or(memory).is_some() {
                    self.limiting_groups.push(directory.to_string_lossy().into_owned());
                }
            }
        }
        self
    }
}

fn parse_quota(text: &str) -> Option<(u64, u64)> {
    let (time, period) = text.trim().split_once(' ')?;
    Some((time.parse().ok()?, period.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tightest_limit_on_the_way_up_counts() {
        type Case = (&'static str, &'static [(&'static str, &'static str)], (u64, u64, usize));
        let cases: [Case; 6] = [
            ("0::/a/b", &[("a/b/cpu.max", "max 100000\n"), ("a/b/memory.max", "max\n")], (8, 1000, 0)),
            (
                "0::/a/b",
                &[("a/b/cpu.max", "400000 100000\n"), ("a/cpu.max", "150000 100000\n")],
                (2, 1000, 2),
            ),
            ("0::/", &[("cpu.max", "6400000 100000"), ("memory.max", "600\n")], (8, 600, 1)),
            (
                "4:memory:/docker/x\n2:cpu,cpuacct:/docker/x\n1:cpuset:/\n0::/",
                &[
                    ("cpu/cpu.cfs_quota_us", "50000\n"),
                    ("cpu/cpu.cfs_period_us", "100000\n"),
                    ("memory/memory.limit_in_bytes", "300\n"),
                ],
                (1, 300, 2),
            ),
            (
                "4:memory:/\n2:cpu:/",
                &[
                    ("cpu/cpu.cfs_quota_us", "-1\n"),
                    ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
                ],
                (8, 1000, 0),
            ),
            ("nonsense", &[], (8, 1000, 0)),
        ];
        for (membership, files, expected) in cases {
            let read = |path: &Path| {
                let file = files.iter().find(|(name, _)| Path::new(MOUNT_POINT).join(name) == path);
                file.map(|(_, text)| text.to_string())
            };
            let found = Capacity { processors: 8, memory: 1000, limiting_groups: Vec::new() }
                .within(membership, read);
            assert_eq!(
                (found.processors, found.memory, found.limiting_groups.len()),
                expected,
                "{membership}"
            );
        }
    }
}
