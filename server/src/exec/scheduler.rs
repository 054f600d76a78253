//! Shares the local resources, and the places in a batch queue, among jobs that are ready, by their priority.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::graph::JobId;
use crate::plan::RemoteBackend;
use crate::rules::description::LocalBackend;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Need {
    resource: usize,
    least: u64,
    most: u64,
}

/// What a job asks of a batch system.
#[derive(PartialEq, Eq, Hash)]
struct Order {
    resources: Vec<(String, String)>,
    max_jobs: u32,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Demand {
    needs: Rc<[Need]>,
    order: Option<Rc<Order>>,
    lane: Option<Lane>,
}

/// A set of jobs of which only so many may run at once, wherever they run.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Lane {
    pub id: u64,
    pub width: u32,
}

impl Demand {
    pub fn in_lane(self, lane: Option<Lane>) -> Self {
        Self { lane, ..self }
    }

    /// Of a range, a batch system is asked for the least.
    pub fn remote(amounts: &[(&str, String)], backend: &RemoteBackend) -> Result<Self, String> {
        let resource = |(name, text): &(&str, String)| {
            let value = match *name {
                "cpu" | "mem" => range(name, text)?.0.to_string(),
                _ => text.trim().to_owned(),
            };
            Ok((name.to_string(), value))
        };
        let resources = amounts.iter().map(resource).collect::<Result<_, String>>()?;
        Ok(Self {
            needs: Rc::default(),
            order: Some(Rc::new(Order { resources, max_jobs: backend.max_jobs })),
            lane: None,
        })
    }
}

/// The amounts that a running job holds, in the order of its demand.
pub struct Grant {
    demand: Demand,
    pub amounts: SmallVec<[u64; 2]>,
}

impl Grant {
    pub fn is_remote(&self) -> bool {
        self.demand.order.is_some()
    }

    pub fn remote_resources(&self) -> &[(String, String)] {
        self.demand.order.as_ref().map_or(&[], |order| &order.resources)
    }
}

#[derive(Default)]
pub struct Pool {
    remote_jobs: u32,
    /// How many jobs run in each, by its id.
    lanes: FxHashMap<u64, u32>,
    names: Vec<String>,
    totals: Vec<u64>,
    used: Vec<u64>,
    /// Beyond their grants, jobs hold so many as tokens of a jobserver. They are part of `used`.
    lent_cpus: u64,
    cpu: usize,
    mem: usize,
    cpu_is_default: bool,
}

fn parse_range(text: &str) -> Option<(u64, u64)> {
    let (least, most) = text.split_once('<').unwrap_or((text, text));
    Some((least.trim().parse().ok()?, most.trim().parse().ok()?)).filter(|(least, most)| least <= most)
}

fn range(name: &str, text: &str) -> Result<(u64, u64), String> {
    parse_range(text).ok_or_else(|| format!("{name} is {text:?}; give a whole number, or two as in '1<4'"))
}

/// The number that ends a text such as `volta:2`, or zero.
fn count(text: &str) -> u64 {
    text.rsplit(':').next().and_then(|count| count.trim().parse().ok()).unwrap_or(0)
}

impl Pool {
    pub fn new(backend: &LocalBackend) -> Self {
        let (names, totals): (Vec<_>, Vec<_>) = backend.resources.clone().into_iter().unzip();
        let place = |wanted| names.iter().position(|name| name == wanted).unwrap_or_default();
        let (cpu, mem) = (place("cpu"), place("mem"));
        let (used, cpu_is_default) = (vec![0; names.len()], backend.cpu_is_default);
        Self { used, names, totals, cpu, mem, cpu_is_default, ..Self::default() }
    }

    /// `-j` may go past the number of cores, but not past what the user configured.
    fn total(&self, resource: usize, max_jobs: Option<u32>) -> u64 {
        match max_jobs {
            Some(jobs) if resource == self.cpu && self.cpu_is_default => {
                self.totals[resource].max(jobs.into())
            }
            _ => self.totals[resource],
        }
    }

    /// A job that does not name `mem` takes one cpu's share, which comes last in its demand.
    pub fn demand(&self, amounts: &[(&str, String)], max_jobs: Option<u32>) -> Result<Demand, String> {
        let mut needs = Vec::new();
        for (name, text) in amounts {
            let (least, most) = range(name, text)?;
            let setting = format!("lmake.config.backends.local.{name}");
            let resource = (self.names.iter().position(|known| known == name))
                .ok_or_else(|| format!("the local backend has no resource {name}; set {setting}"))?;
            let total = self.total(resource, max_jobs);
            if least > total {
                return Err(format!(
                    "the job needs {least} {name}, and there is only {total}; raise {setting}"
                ));
            }
            needs.push(Need { resource, least, most });
        }
        Ok(self.with_memory(needs, max_jobs))
    }

    /// For a remote job that runs here after all: it gets no more than there is, and none of what there is not.
    pub fn capped_demand(&self, amounts: &[(&str, String)], max_jobs: Option<u32>) -> Result<Demand, String> {
        let need = |(name, text): &(&str, String)| {
            let Some(resource) = self.names.iter().position(|known| known == name) else {
                return Ok(Need { resource: self.cpu, least: 0, most: 0 });
            };
            let is_amount = resource == self.cpu || resource == self.mem;
            let (least, most) = if is_amount { range(name, text)? } else { (count(text), count(text)) };
            Ok(Need { resource, least: least.min(self.total(resource, max_jobs)), most })
        };
        Ok(self.with_memory(amounts.iter().map(need).collect::<Result<_, String>>()?, max_jobs))
    }

    fn with_memory(&self, mut needs: Vec<Need>, max_jobs: Option<u32>) -> Demand {
        if !needs.iter().any(|need| need.resource == self.mem) {
            let share = self.totals[self.mem] / self.total(self.cpu, max_jobs).max(1);
            needs.push(Need { resource: self.mem, least: share, most: share });
        }
        Demand { needs: needs.into(), ..Demand::default() }
    }

    fn free(&self, resource: usize, max_jobs: Option<u32>) -> u64 {
        self.total(resource, max_jobs).saturating_sub(self.used[resource])
    }

    fn fits(&self, demand: &Demand, max_jobs: Option<u32>) -> bool {
        demand.order.as_ref().is_none_or(|order| self.remote_jobs < order.max_jobs)
            && demand.lane.is_none_or(|lane| self.lanes.get(&lane.id).is_none_or(|&count| count < lane.width))
            && demand.needs.iter().all(|need| need.least <= self.free(need.resource, max_jobs))
    }

    pub fn take(&mut self, demand: Demand, max_jobs: Option<u32>) -> Grant {
        if let Some(lane) = demand.lane {
            *self.lanes.entry(lane.id).or_default() += 1;
        }
        if let Some(order) = &demand.order {
            self.remote_jobs += 1;
            let mut amounts: SmallVec<_> = order.resources.iter().map(|(_, value)| count(value)).collect();
            // In place of the default share of memory, which only the batch system knows.
            amounts.extend(order.resources.iter().all(|(name, _)| name != "mem").then_some(0));
            return Grant { amounts, demand };
        }
        let take = |need: &Need| {
            let amount = need.most.min(self.free(need.resource, max_jobs));
            self.used[need.resource] += amount;
            amount
        };
        Grant { amounts: demand.needs.iter().map(take).collect(), demand }
    }

    pub fn cpus(&self, grant: &Grant) -> u64 {
        let place = match &grant.demand.order {
            Some(order) => order.resources.iter().position(|(name, _)| name == "cpu"),
            None => grant.demand.needs.iter().position(|need| need.resource == self.cpu && need.most > 0),
        };
        place.map_or(0, |place| grant.amounts[place])
    }

    pub fn has_free_cpu(&self, max_jobs: Option<u32>) -> bool {
        self.free(self.cpu, max_jobs) > 0
    }

    pub fn set_lent_cpus(&mut self, count: u64) {
        if count != self.lent_cpus {
            self.used[self.cpu] = self.used[self.cpu] - self.lent_cpus + count;
            self.lent_cpus = count;
        }
    }

    /// Unlike `release`, it is also for a run in the client, and may be called twice.
    pub fn leave_lane(&mut self, grant: &mut Grant) {
        if let Some(Entry::Occupied(mut count)) =
            grant.demand.lane.take().map(|lane| self.lanes.entry(lane.id))
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    pub fn release(&mut self, grant: &Grant) {
        self.remote_jobs -= u32::from(grant.is_remote());
        for (need, amount) in grant.demand.needs.iter().zip(&grant.amounts) {
            self.used[need.resource] -= amount;
        }
    }
}

/// The time, in milliseconds, from the start of a job to the end of the longest path through it.
pub type Priority = u32;

/// Jobs with the same demand wait in one line, so a full pool costs one look at each line.
#[derive(Default)]
pub struct Queue {
    lines: FxHashMap<Demand, BinaryHeap<(Priority, Reverse<u32>, JobId)>>,
    arrivals: u32,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn push(&mut self, job: JobId, demand: Demand, priority: Priority) {
        self.arrivals = self.arrivals.wrapping_add(1);
        self.push_ranked(job, demand, priority, self.arrivals);
    }

    /// Among jobs of one priority, the lowest rank comes first.
    pub fn push_ranked(&mut self, job: JobId, demand: Demand, priority: Priority, rank: u32) {
        self.lines.entry(demand).or_default().push((priority, Reverse(rank), job));
    }

    /// The job of the highest priority among those that fit.
    pub fn pop(&mut self, pool: &Pool, max_jobs: Option<u32>) -> Option<(JobId, Demand)> {
        let fitting = self.lines.iter_mut().filter(|(demand, _)| pool.fits(demand, max_jobs));
        let (demand, line) = fitting.max_by_key(|(_, line)| line.peek().copied())?;
        let (demand, (_, _, job)) = (demand.clone(), line.pop()?);
        if line.is_empty() {
            self.lines.remove(&demand);
        }
        Some((job, demand))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::Id;

    fn pool(cpu_is_default: bool) -> Pool {
        let resources = [("cpu".into(), 4), ("mem".into(), 100), ("licence".into(), 1)].into();
        Pool::new(&LocalBackend { resources, cpu_is_default, margin: 0.0 })
    }

    #[test]
    fn highest_priority_that_fits_goes_first() {
        let (mut pool, mut queue) = (pool(false), Queue::default());
        for (job, resource, priority) in [(0, "cpu", 1), (1, "licence", 9), (2, "licence", 5), (3, "cpu", 1)]
        {
            queue.push(
                JobId::from_index(job),
                pool.demand(&[(resource, "1".into())], None).unwrap(),
                priority,
            );
        }
        let mut order = Vec::new();
        while let Some((job, demand)) = queue.pop(&pool, None) {
            pool.take(demand, None);
            order.push(job.index());
        }
        assert_eq!(order, [1, 0, 3]);
    }

    #[test]
    fn range_takes_what_is_free() {
        let mut pool = pool(false);
        let demand = pool.demand(&[("cpu", "1<3".into())], None).unwrap();
        let first = pool.take(demand.clone(), None);
        assert_eq!(*first.amounts, [3, 25]);
        assert_eq!(*pool.take(demand.clone(), None).amounts, [1, 25]);
        assert!(!pool.fits(&demand, None));
        pool.release(&first);
        assert!(pool.fits(&demand, None));
    }

    #[test]
    fn jobs_option_raises_only_the_default_cpu() {
        let eight = [("cpu", "8".to_owned())];
        assert!(pool(true).demand(&eight, Some(8)).is_ok());
        assert!(pool(false).demand(&eight, Some(8)).err().unwrap().contains("backends.local.cpu"));
    }
}
