//! The tools that show how files are linked: `graph` and `query`.

use bstr::ByteSlice;
use rustc_hash::FxHashSet;

use super::Outcome;
use super::invocation::{Invocation, goals, goals_with_deps};
use crate::ninja::fault::{Fault, bytes};
use crate::ninja::manifest::{EdgeId, Manifest, NodeId};
use crate::ninja::message;

const GRAPH_HEADER: &str = r#"digraph ninja {
rankdir="LR"
node [fontsize=10, shape=box, height=0.25]
edge [fontsize=10]"#;

fn load_dyndep(manifest: &mut Manifest, edge: EdgeId) {
    if let Some(file) = manifest.edge(edge).dyndep
        && let Err(fault) = manifest.load_dyndep(file)
    {
        // One warning is enough.
        manifest.nodes[file as usize].is_dyndep_pending = false;
        message::warning(bytes!(fault.text(), "\n"));
    }
}

/// Ninja prints addresses, and scripts expect that shape.
fn node_key(node: NodeId) -> String {
    format!("\"0x1{node:08x}\"")
}

pub fn graph(invocation: &Invocation) -> Outcome {
    let mut manifest = invocation.manifest()?;
    let mut stack = goals(&manifest, invocation.words)?;
    stack.reverse();
    let (mut seen_nodes, mut seen_edges) = (FxHashSet::default(), FxHashSet::default());
    invocation.line(GRAPH_HEADER)?;
    while let Some(node) = stack.pop() {
        if !seen_nodes.insert(node) {
            continue;
        }
        invocation.line(bytes!(
            node_key(node),
            " [label=\"",
            manifest.name(node).replace("\\", "/"),
            "\"]"
        ))?;
        if let Some(edge) = manifest.node(node).maker.filter(|&edge| seen_edges.insert(edge)) {
            load_dyndep(&mut manifest, edge);
            draw_edge(invocation, &manifest, edge)?;
            stack.extend(manifest.edge(edge).all_inputs().iter().rev());
        }
    }
    invocation.line("}")?;
    Ok(0)
}

fn draw_edge(invocation: &Invocation, manifest: &Manifest, id: EdgeId) -> Result<(), Fault> {
    let (edge, rule, key) = (manifest.edge(id), manifest.rule_name(id), format!("\"0x2{id:08x}\""));
    if let (&[input], &[output]) = (edge.all_inputs(), edge.outputs()) {
        return invocation.line(bytes!(
            node_key(input),
            " -> ",
            node_key(output),
            " [label=\" ",
            rule,
            "\"]"
        ));
    }
    invocation.line(bytes!(key, " [label=\"", rule, "\", shape=ellipse]"))?;
    for &output in edge.outputs() {
        invocation.line(format!("{key} -> {}", node_key(output)))?;
    }
    for (inputs, style) in [(edge.inputs(), ""), (edge.order_only(), " style=dotted")] {
        for &input in inputs {
            invocation.line(format!("{} -> {key} [arrowhead=none{style}]", node_key(input)))?;
        }
    }
    Ok(())
}

pub fn query(invocation: &Invocation) -> Outcome {
    let (mut manifest, deps) = invocation.manifest_with_deps()?;
    if invocation.words.is_empty() {
        return Err(Fault::error("expected a target to query"));
    }
    for word in invocation.words.chunks(1) {
        for node in goals_with_deps(&manifest, &deps, word)? {
            if let Some(edge) = manifest.node(node).maker {
                load_dyndep(&mut manifest, edge);
            }
            describe(invocation, &manifest, node)?;
        }
    }
    Ok(0)
}

fn describe(invocation: &Invocation, manifest: &Manifest, id: NodeId) -> Result<(), Fault> {
    let node = manifest.node(id);
    let list = |mark: &str, nodes: &[NodeId]| {
        nodes.iter().try_for_each(|&node| invocation.line(bytes!("    ", mark, manifest.name(node))))
    };
    let section = |title: &str, nodes: &[NodeId]| match nodes {
        [] => Ok(()),
        _ => invocation.line(title).and_then(|()| list("", nodes)),
    };
    invocation.line(bytes!(node.name, ":"))?;
    if let Some(maker) = node.maker {
        let edge = manifest.edge(maker);
        invocation.line(bytes!("  input: ", manifest.rule_name(maker)))?;
        list("", edge.explicit_inputs())?;
        list("| ", &edge.inputs()[edge.explicit_inputs().len()..])?;
        list("|| ", edge.order_only())?;
        section("  validations:", edge.validations())?;
    }
    invocation.line("  outputs:")?;
    node.users.iter().try_for_each(|&user| list("", manifest.edge(user).outputs()))?;
    let mut validated = Vec::new();
    for edge in &manifest.edges {
        edge.validations()
            .iter()
            .filter(|&&other| other == id)
            .for_each(|_| validated.extend(edge.outputs()));
    }
    section("  validation for:", &validated)
}
