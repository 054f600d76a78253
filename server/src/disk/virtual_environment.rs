//! Recognises a Python environment in the repository. Each checkout installs its own, so its files need be neither
//! sources nor buildable.

use lmake_proto::path::{self, as_path};

use crate::graph::Graph;

/// Those of `venv`, `virtualenv` and `uv`, and that of conda.
const MARKERS: [&str; 2] = ["pyvenv.cfg", "conda-meta/history"];

/// Whether the file is in an environment below the root, which neither git nor a job has put there.
pub fn is_installed(graph: &Graph, name: &[u8]) -> bool {
    let is_tracked = |marker: &[u8]| {
        let node = graph.files.find(marker).map(|file| &graph.files[file]);
        node.is_some_and(|node| node.is_source() || node.record.made.is_some())
    };
    let markers = |directory| MARKERS.map(|marker| path::join(directory, marker.as_bytes()));
    !path::is_absolute(name)
        && path::ancestors(name)
            .skip(1)
            .flat_map(markers)
            .any(|it| as_path(&it).is_file() && !is_tracked(&it))
}

/// Any Python may write these, and looks at the source before it trusts one.
pub fn is_installed_bytecode(graph: &Graph, name: &[u8]) -> bool {
    [name, path::parent(name)].iter().any(|it| it.ends_with(b"/__pycache__")) && is_installed(graph, name)
}
