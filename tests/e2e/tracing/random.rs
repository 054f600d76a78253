//! Random file system calls, for which the kernel, the complete methods and a model in memory must agree.
//!
//! `LMAKE_TRACING_SEEDS=1000` tries more than usual.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;

use fastrand::Rng;
use lmake_proto::job::{Read, Seen};

use super::rig::{COMPLETE_METHODS, Rig};

const CALLS: [&str; 20] = [
    "read",
    "read",
    "create",
    "append",
    "exclusive",
    "stat",
    "lstat",
    "access",
    "readlink",
    "chmod",
    "mkdir",
    "unlink",
    "rmdir",
    "symlink",
    "symlink",
    "rename",
    "rename",
    "chdir",
    "list",
    "hold",
];

/// From the root.
type Path = Vec<String>;

#[derive(Clone, Debug, PartialEq)]
enum Node {
    File,
    Directory,
    Link(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Use {
    /// The content that the file had before the job.
    is_read: bool,
    is_listed: bool,
    is_written: bool,
}

#[derive(Clone, Default)]
struct Model {
    root: String,
    nodes: BTreeMap<Path, Node>,
    current: Path,
    held: Path,
    uses: BTreeMap<Path, Use>,
}

enum Lookup {
    /// Its directory exists.
    Found(Path),
    Failed,
}

impl Model {
    fn touch(&mut self, path: &Path) -> &mut Use {
        self.uses.entry(path.clone()).or_default()
    }

    fn is_file(&self, path: &Path) -> bool {
        matches!(self.nodes.get(path), Some(Node::File | Node::Link(_)))
    }

    fn is_directory(&self, path: &Path) -> bool {
        path.is_empty() || self.nodes.get(path) == Some(&Node::Directory)
    }

    fn read(&mut self, path: &Path) {
        let is_file = self.is_file(path);
        let used = self.touch(path);
        used.is_read |= is_file && !used.is_written;
    }

    fn put(&mut self, path: &Path, node: Option<Node>) {
        let was_file = self.is_file(path);
        self.nodes.remove(path);
        self.nodes.extend(node.map(|node| (path.clone(), node)));
        self.touch(path).is_written |= was_file || self.is_file(path);
    }

    /// `None` if the path leaves the repository.
    fn look_up(&mut self, start: &Path, text: &str, follow: bool) -> Option<Lookup> {
        let (mut path, mut text, mut links) = (start.clone(), text.to_owned(), 0);
        while !text.is_empty() {
            if let Some(rest) = text.strip_prefix(&self.root) {
                (path, text) = (Path::new(), rest[1..].to_owned());
            }
            let (part, rest) = text.split_once('/').unwrap_or((&text, ""));
            let mut rest = rest.to_owned();
            match part {
                "." => {}
                ".." => drop(path.pop()?),
                _ => path.push(part.into()),
            }
            match self.nodes.get(&path).cloned() {
                Some(Node::Link(target)) if follow || !rest.is_empty() => {
                    links += 1;
                    if links > 40 {
                        return Some(Lookup::Failed);
                    }
                    self.read(&path);
                    path.pop();
                    rest = if rest.is_empty() { target } else { format!("{target}/{rest}") };
                }
                _ if !rest.is_empty() && !self.is_directory(&path) => {
                    path.extend(
                        rest.split('/')
                            .take_while(|&part| part != "..")
                            .filter(|&part| part != ".")
                            .map(Into::into),
                    );
                    // What the tracer makes of a file that is used as a directory and then left by `..` is not pinned down.
                    (!self.is_file(&path)).then_some(())?;
                    self.touch(&path);
                    return Some(Lookup::Failed);
                }
                _ => {}
            }
            text = rest;
        }
        self.touch(&path);
        Some(Lookup::Found(path))
    }

    /// Whether the call succeeds. `None` for a call that the model does not cover.
    fn make(&mut self, call: &str, start: &Path, text: &str, other: &str) -> Option<bool> {
        let follow =
            ["read", "create", "append", "stat", "access", "chmod", "chdir", "list", "hold"].contains(&call);
        let Lookup::Found(path) = self.look_up(start, text, follow)? else {
            return (call != "rename").then_some(false);
        };
        let (node, is_directory) = (self.nodes.get(&path).cloned(), self.is_directory(&path));
        let exists = node.is_some() || is_directory;
        if matches!(call, "read" | "append") || call == "readlink" && matches!(node, Some(Node::Link(_))) {
            self.read(&path);
        }
        match call {
            "read" | "stat" | "lstat" | "access" => return Some(exists),
            "readlink" => return Some(matches!(node, Some(Node::Link(_)))),
            "create" | "append" if !is_directory => self.put(&path, node.or(Some(Node::File))),
            "exclusive" if !exists => self.put(&path, Some(Node::File)),
            "mkdir" if !exists => self.put(&path, Some(Node::Directory)),
            "symlink" if !exists => self.put(&path, Some(Node::Link(other.into()))),
            // A new mode keeps the old content, so a later read still counts; that has a test of its own.
            "chmod" if node == Some(Node::File) && !self.touch(&path).is_written => return None,
            "chmod" => return Some(exists),
            "unlink" if self.is_file(&path) => self.put(&path, None),
            "rmdir" if path == self.current || path == self.held => return None,
            "rmdir" if is_directory && self.below(&path).len() == 1 => self.put(&path, None),
            "chdir" if is_directory => self.current = path,
            "hold" if is_directory => self.held = path,
            "list" if is_directory => self.touch(&path).is_listed = true,
            "rename" => return self.rename(path, start, other),
            _ => return Some(false),
        }
        Some(true)
    }

    fn below(&self, top: &Path) -> Vec<(Path, Node)> {
        let is_below = |(path, _): &(&Path, &Node)| path.starts_with(top);
        self.nodes.iter().filter(is_below).map(|(path, node)| (path.clone(), node.clone())).collect()
    }

    /// A rename that the kernel refuses is left out: the tracer takes all that it would have moved as read.
    fn rename(&mut self, from: Path, start: &Path, text: &str) -> Option<bool> {
        let Lookup::Found(to) = self.look_up(start, text, false)? else { return None };
        if !self.nodes.contains_key(&from) {
            return Some(false);
        }
        let is_free = !self.nodes.contains_key(&to) || self.is_file(&from) && self.is_file(&to);
        (is_free && !to.starts_with(&from)).then_some(())?;
        let moved =
            |path: &Path| path.strip_prefix(&from[..]).map_or(path.clone(), |rest| [&to, rest].concat());
        for (path, node) in self.below(&from) {
            self.read(&path);
            self.put(&path, None);
            self.put(&moved(&path), Some(node));
        }
        (self.current, self.held) = (moved(&self.current), moved(&self.held));
        Some(true)
    }
}

fn random_path(random: &mut Rng, root: &str) -> String {
    let mut parts = Vec::new();
    parts.extend((random.u8(..8) == 0).then_some(root));
    for _ in 0..[0, 0, 0, 1, 1, 2][random.usize(..6)] {
        parts.push(["a", "a", "b", "b", "c", "d", ".", ".."][random.usize(..8)]);
    }
    parts.push(["a", "b", "c", "d"][random.usize(..4)]);
    parts.join("/")
}

fn random_tree(random: &mut Rng, root: &str) -> Model {
    let mut model = Model { root: root.into(), ..Model::default() };
    for call in [["mkdir"; 6], ["create"; 6], ["create"; 6], ["symlink"; 6]].concat() {
        model.make(call, &Path::new(), &random_path(random, root), &random_path(random, root));
    }
    Model { uses: BTreeMap::new(), ..model }
}

fn lay_out(model: &Model) {
    fs::remove_dir_all(&model.root).unwrap();
    fs::create_dir(&model.root).unwrap();
    for (path, node) in &model.nodes {
        let path = format!("{}/{}", model.root, path.join("/"));
        match node {
            Node::File => fs::write(path, "old"),
            Node::Directory => fs::create_dir(path),
            Node::Link(target) => symlink(target, path),
        }
        .unwrap();
    }
}

/// Applies random calls to the model, and gives their words and the results that the program must print.
fn random_calls(random: &mut Rng, model: &mut Model) -> (Vec<String>, String) {
    let (mut words, mut results) = (Vec::new(), String::new());
    while results.len() < 60 {
        let (call, how) =
            (CALLS[random.usize(..CALLS.len())], ["c", "c", "c", "d", "C", "D"][random.usize(..6)]);
        let paths = [(); 2].map(|()| random_path(random, &model.root));
        let mut next = model.clone();
        let start = if how.eq_ignore_ascii_case("d") { &model.held } else { &model.current };
        if let Some(succeeds) = next.make(call, start, &paths[0], &paths[1]) {
            *model = next;
            words.extend([call.into(), how.into()].into_iter().chain(paths));
            results.push(if succeeds { '1' } else { '0' });
        }
    }
    (words, results)
}

#[test]
fn auto_ptrace_and_the_model_agree_on_random_calls() {
    let mut rig = Rig::new(COMPLETE_METHODS[0], "");
    if rig.cannot_compile("-static") {
        return;
    }
    rig.repo.write("../calls.c", include_str!("calls.c"));
    rig.repo.sh("cc -o ../dynamic ../calls.c; cc -static -o ../static ../calls.c");
    let seeds = std::env::var("LMAKE_TRACING_SEEDS").map_or(60, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let mut random = Rng::with_seed(seed);
        let before = random_tree(&mut random, &rig.spec.root.to_string());
        let mut after = before.clone();
        let (words, results) = random_calls(&mut random, &mut after);
        // Whether a directory exists is nobody's dependency.
        let matters = |path: &Path, used: &Use| {
            let is_directory = |model: &Model| model.is_directory(path);
            *used != Use::default() || !is_directory(&before) && !is_directory(&after)
        };
        for (method, program) in
            COMPLETE_METHODS.into_iter().flat_map(|method| [(method, "../dynamic"), (method, "../static")])
        {
            let story =
                format!("seed {seed}, {method:?}, {program} {}\nfrom {:?}", words.join(" "), before.nodes);
            lay_out(&before);
            rig.spec.tracing.method = method;
            let command: Vec<&str> = [program].into_iter().chain(words.iter().map(String::as_str)).collect();
            let trace = rig.try_run(&command).went_well();
            assert_eq!((trace.0.method, rig.stdout()), (method, results.clone()), "{story}");
            let mut uses = BTreeMap::new();
            for access in trace.0.accesses.iter().filter(|access| !access.name.starts_with(b"/")) {
                let path: Path = access.name.to_string().split_terminator('/').map(Into::into).collect();
                let was_file = matches!(access.seen, Seen::File(_));
                assert!(
                    access.seen != Seen::Unknown && was_file == before.is_file(&path),
                    "{access:?}\n{story}"
                );
                assert!(
                    access.written.is_none_or(|written| written.after.is_some() == after.is_file(&path)),
                    "{access:?}\n{story}"
                );
                let is_read = was_file && access.read == Read::Content;
                uses.insert(
                    path,
                    Use { is_read, is_listed: access.listed, is_written: access.written.is_some() },
                );
            }
            for path in uses.keys().chain(after.uses.keys()) {
                let [traced, modelled] =
                    [&uses, &after.uses].map(|uses| uses.get(path).filter(|used| matters(path, used)));
                assert_eq!(traced, modelled, "{path:?}\n{story}");
            }
        }
    }
}
