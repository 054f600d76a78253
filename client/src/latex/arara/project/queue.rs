//! Puts projects in the order in which arara runs them.

use rustc_hash::FxHashMap;

use super::{Entry, Invalid, Project};

pub(super) fn order(entries: Vec<Entry>, file: &str) -> Result<Vec<Project>, Invalid> {
    let needs = resolve(&entries).map_err(|fault| Invalid::NoProject(format!("{file}: {fault}")))?;
    let queue = queue(&needs);
    let mut places = vec![None; entries.len()];
    for (place, &entry) in queue.iter().enumerate() {
        places[entry] = Some(place);
    }
    if let Some(cycle) = cycle(&needs, &places) {
        let names: Vec<_> = cycle.iter().map(|&entry| entries[entry].project.name.as_str()).collect();
        let cycle = names.join(" -> ");
        return Err(Invalid::Cycle(format!(
            "{file}: dependency cycle: {cycle}; remove one of these dependencies"
        )));
    }
    let mut projects: Vec<_> = entries.into_iter().map(|entry| Some(entry.project)).collect();
    let placed = |entry: usize| {
        let dependencies = needs[entry].iter().filter_map(|&need| places[need]).collect();
        Some(Project { dependencies, ..projects[entry].take()? })
    };
    Ok(queue.into_iter().filter_map(placed).collect())
}

/// The entries that each one depends on. A name that several share means the first.
fn resolve(entries: &[Entry]) -> Result<Vec<Vec<usize>>, String> {
    let by_name: FxHashMap<_, _> =
        entries.iter().enumerate().rev().map(|(index, entry)| (&entry.project.name, index)).collect();
    let resolve_one = |entry: &Entry| {
        let mut needs = Vec::new();
        for name in &entry.needs {
            let need = by_name.get(name).ok_or_else(|| {
                format!(
                    "project \"{}\" depends on \"{name}\", but no project has that name",
                    entry.project.name
                )
            })?;
            if !needs.contains(need) {
                needs.push(*need);
            }
        }
        Ok(needs)
    };
    entries.iter().map(resolve_one).collect()
}

/// Leaves out the entries in a cycle or behind one.
fn queue(needs: &[Vec<usize>]) -> Vec<usize> {
    let mut queue = Vec::new();
    let mut dependents = vec![Vec::new(); needs.len()];
    let mut is_mentioned = vec![false; needs.len()];
    for (entry, its_needs) in needs.iter().enumerate() {
        its_needs.iter().for_each(|&need| dependents[need].push(entry));
        for &mentioned in [entry].iter().chain(its_needs) {
            if !std::mem::replace(&mut is_mentioned[mentioned], true) && needs[mentioned].is_empty() {
                queue.push(mentioned);
            }
        }
    }
    let mut waits: Vec<_> = needs.iter().map(Vec::len).collect();
    let mut next = 0;
    while let Some(&done) = queue.get(next) {
        next += 1;
        for &dependent in &dependents[done] {
            waits[dependent] -= 1;
            if waits[dependent] == 0 {
                queue.push(dependent);
            }
        }
    }
    queue
}

/// An entry with no place waits for another such entry, so following them comes round.
fn cycle(needs: &[Vec<usize>], places: &[Option<usize>]) -> Option<Vec<usize>> {
    let mut path = vec![places.iter().position(Option::is_none)?];
    loop {
        let next = *needs[*path.last()?].iter().find(|&&need| places[need].is_none())?;
        let start = path.iter().position(|&entry| entry == next);
        path.push(next);
        if let Some(start) = start {
            return Some(path.split_off(start));
        }
    }
}
