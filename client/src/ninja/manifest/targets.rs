//! Finds the nodes that a command line asks for.

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::depfile::canonical;

use super::{Manifest, NodeId};
use crate::ninja::fault::{Fault, bytes};

const MAX_DISTANCE: usize = 3;

/// For a file that .ninja_deps knows, the first output that depends on it.
pub type FirstUser<'a> = &'a dyn Fn(&[u8]) -> Option<Name>;

/// How many bytes must be added, dropped or changed, if that is at most `limit`.
fn distance(left: &[u8], right: &[u8], limit: usize) -> Option<usize> {
    if left.len().abs_diff(right.len()) > limit {
        return None;
    }
    let same = left.iter().zip(right).take_while(|(left, right)| left == right).count();
    let (left, right) = (&left[same..], &right[same..]);
    let ([_, left_rest @ ..], [_, right_rest @ ..]) = (left, right) else {
        return Some(left.len() + right.len());
    };
    let limit = limit.checked_sub(1)?;
    let choices = [(left_rest, right_rest), (left_rest, right), (left, right_rest)];
    choices.into_iter().filter_map(|(left, right)| distance(left, right, limit)).min().map(|rest| rest + 1)
}

/// What ninja suggests for a mistyped word.
pub fn nearest<'a>(word: &[u8], candidates: impl IntoIterator<Item = &'a [u8]>) -> Option<&'a [u8]> {
    let near = candidates.into_iter().filter_map(|other| Some((distance(word, other, MAX_DISTANCE)?, other)));
    near.min_by_key(|(distance, _)| *distance).map(|(_, other)| other)
}

impl Manifest {
    /// The outputs that are no input.
    pub fn roots(&self) -> Result<Vec<NodeId>, Fault> {
        let outputs = self.edges.iter().flat_map(|edge| edge.outputs()).copied();
        let roots: Vec<_> = outputs.filter(|&output| self.node(output).users.is_empty()).collect();
        if roots.is_empty() && !self.edges.is_empty() {
            return Err(Fault::error("could not determine root nodes of build graph"));
        }
        Ok(roots)
    }

    pub fn default_nodes(&self) -> Result<Vec<NodeId>, Fault> {
        if self.defaults.is_empty() { self.roots() } else { Ok(self.defaults.clone()) }
    }

    /// A file that only .ninja_deps knows is no error, and no goal either.
    pub fn goals(&self, words: &[BString], first_user: FirstUser) -> Result<Vec<NodeId>, Fault> {
        if words.is_empty() {
            return self.default_nodes();
        }
        words.iter().filter_map(|word| self.goal(word, first_user).transpose()).collect()
    }

    fn goal(&self, word: &[u8], first_user: FirstUser) -> Result<Option<NodeId>, Fault> {
        if word.is_empty() {
            return Err(Fault::error("empty path"));
        }
        let mut name = canonical(word);
        let wants_user = name.pop_if(|last| *last == b'^').is_some();
        let Some(node) = self.find(&name) else {
            let user = first_user(&name).ok_or_else(|| self.unknown_target(&name))?;
            return Ok(self.find(&user).filter(|_| wants_user));
        };
        if !wants_user {
            return Ok(Some(node));
        }
        if let Some(&edge) = self.node(node).users.first() {
            return Ok(Some(self.edge(edge).outputs()[0]));
        }
        let user = first_user(&name).ok_or_else(|| Fault::error(bytes!("'", name, "' has no out edge")))?;
        Ok(self.find(&user))
    }

    fn unknown_target(&self, name: &[u8]) -> Fault {
        let meant = match name {
            b"clean" => Some(b"ninja -t clean".as_slice()),
            b"help" => Some(b"ninja -h".as_slice()),
            _ => nearest(name, self.nodes.iter().map(|node| node.name.as_slice())),
        };
        let hint = meant.map(|meant| bytes!(", did you mean '", meant, "'?")).unwrap_or_default();
        Fault::error(bytes!("unknown target '", name, "'", hint))
    }
}
