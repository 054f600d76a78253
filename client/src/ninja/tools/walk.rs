//! Visits what some targets need, depth first. It does not recurse, as a chain of edges may be very long.

use rustc_hash::FxHashSet;

use crate::ninja::manifest::{EdgeId, Manifest, NodeId};

/// The nodes that are `starts` or below them, each once and after its inputs. Validations are left out.
pub fn nodes_from(manifest: &Manifest, starts: impl IntoIterator<Item = NodeId>) -> Vec<NodeId> {
    let mut seen = FxHashSet::default();
    after_inputs(manifest, starts, |node| seen.insert(node))
}

/// The edges that make those nodes, each once and after the makers of its inputs.
pub fn edges_from(manifest: &Manifest, starts: impl IntoIterator<Item = NodeId>) -> Vec<EdgeId> {
    let (mut seen, maker) = (FxHashSet::default(), |node| manifest.node(node).maker);
    let nodes = after_inputs(manifest, starts, |node| maker(node).is_some_and(|edge| seen.insert(edge)));
    nodes.into_iter().filter_map(maker).collect()
}

/// All three kinds. A source has none.
pub fn inputs_of(manifest: &Manifest, node: NodeId) -> &[NodeId] {
    manifest.node(node).maker.map_or(&[], |edge| manifest.edge(edge).all_inputs())
}

fn after_inputs(
    manifest: &Manifest,
    starts: impl IntoIterator<Item = NodeId>,
    mut is_new: impl FnMut(NodeId) -> bool,
) -> Vec<NodeId> {
    let (mut order, mut stack) = (Vec::new(), Vec::new());
    for start in starts {
        stack.push((start, false));
        while let Some((node, is_done)) = stack.pop() {
            if is_done {
                order.push(node);
            } else if is_new(node) {
                stack.push((node, true));
                stack.extend(inputs_of(manifest, node).iter().rev().map(|&input| (input, false)));
            }
        }
    }
    order
}
