//! Reads a dyndep file, which gives edges more inputs and outputs once a job has found them.

use std::collections::BTreeMap;

use lmake_proto::Name;
use rustc_hash::FxHashSet;

use super::lexer::{self, Lexer, Piece, Token};
use super::parser::checked_path;
use super::{EdgeId, Manifest, NodeId, Role};
use crate::ninja::fault::{Fault, bytes};

const NO_VERSION: &str = "expected 'ninja_dyndep_version = ...'";

/// What the file says of one edge.
struct Additions {
    outputs: Vec<Name>,
    inputs: Vec<Name>,
    restat: bool,
}

type Statements = BTreeMap<EdgeId, Additions>;

/// A dyndep file can use variables, but not set them.
fn value(pieces: &[Piece]) -> Vec<u8> {
    bstr::concat(pieces.iter().map(|piece| if let Piece::Text(text) = *piece { text } else { &[] }))
}

fn path(lexer: &mut Lexer) -> Result<Option<Vec<u8>>, Fault> {
    let mut pieces = Vec::new();
    Ok(lexer.path(&mut pieces)?.then(|| value(&pieces)))
}

fn assignment<'a>(lexer: &mut Lexer<'a>) -> Result<(&'a [u8], Vec<u8>), Fault> {
    let mut pieces = Vec::new();
    Ok((lexer.assignment(&mut pieces)?, value(&pieces)))
}

fn implicit_paths(lexer: &mut Lexer, kind: &str) -> Result<Vec<Vec<u8>>, Fault> {
    if path(lexer)?.is_some() {
        return Err(lexer.error(format!("explicit {kind} not supported")));
    }
    if !lexer.accept(Token::Pipe) {
        return Ok(Vec::new());
    }
    let mut paths = Vec::new();
    loop {
        let mut before = lexer.clone();
        match path(lexer) {
            Ok(Some(path)) => paths.push(path),
            Ok(None) => return Ok(paths),
            // Ninja reports a bad path here as if it were to start a statement.
            Err(fault) => match before.token() {
                Token::End | Token::Build => return Err(fault),
                token => return Err(before.unexpected(token)),
            },
        }
    }
}

fn parse(manifest: &Manifest, lexer: &mut Lexer) -> Result<Statements, Fault> {
    let (mut statements, mut has_version) = (Statements::new(), false);
    loop {
        match lexer.token() {
            Token::Build | Token::End if !has_version => return Err(lexer.error(NO_VERSION)),
            Token::Build => parse_statement(manifest, lexer, &mut statements)?,
            Token::End => return Ok(statements),
            Token::Identifier if !has_version => {
                lexer.unread();
                let (name, version) = assignment(lexer)?;
                if name != b"ninja_dyndep_version" {
                    return Err(lexer.error(NO_VERSION));
                }
                if lexer::version(&version) != (1, 0) {
                    return Err(lexer.error(bytes!("unsupported 'ninja_dyndep_version = ", version, "'")));
                }
                has_version = true;
            }
            Token::Newline => {}
            token => return Err(lexer.unexpected(token)),
        }
    }
}

fn parse_statement(manifest: &Manifest, lexer: &mut Lexer, statements: &mut Statements) -> Result<(), Fault> {
    let output = path(lexer)?.ok_or_else(|| lexer.error("expected path"))?;
    let output = checked_path(lexer, &output)?;
    let edge =
        manifest.maker(&output).ok_or_else(|| lexer.quoting("no build statement exists for", &output))?;
    if statements.contains_key(&edge) {
        return Err(lexer.quoting("multiple statements for", &output));
    }
    let outputs = implicit_paths(lexer, "outputs")?;
    lexer.expect(Token::Colon)?;
    if !lexer.identifier("").is_ok_and(|name| name == b"dyndep") {
        return Err(lexer.error("expected build command name 'dyndep'"));
    }
    let inputs = implicit_paths(lexer, "inputs")?;
    if lexer.accept(Token::TwoPipes) {
        return Err(lexer.error("order-only inputs not supported"));
    }
    lexer.expect(Token::Newline)?;
    let restat = match lexer.accept(Token::Indent).then(|| assignment(lexer)).transpose()? {
        None => false,
        Some((b"restat", value)) => !value.is_empty(),
        Some(_) => return Err(lexer.error("binding is not 'restat'")),
    };
    let names = |paths: Vec<Vec<u8>>| -> Result<Vec<Name>, Fault> {
        paths.iter().map(|path| Ok(checked_path(lexer, path)?.into_owned().into())).collect()
    };
    statements.insert(edge, Additions { outputs: names(outputs)?, inputs: names(inputs)?, restat });
    Ok(())
}

impl Manifest {
    /// Changes nothing if it fails, or if the file has been loaded before.
    pub fn load_dyndep(&mut self, file: NodeId) -> Result<(), Fault> {
        if !self.node(file).is_dyndep_pending {
            return Ok(());
        }
        self.apply_dyndep(file, &lexer::read(self.name(file)).map_err(Fault::error)?)
    }

    pub(super) fn apply_dyndep(&mut self, file: NodeId, text: &[u8]) -> Result<(), Fault> {
        let statements = parse(self, &mut Lexer::new(self.name(file), text))?;
        self.check_dyndep(file, &statements)?;
        self.nodes[file as usize].is_dyndep_pending = false;
        for (id, additions) in statements {
            let known = self.nodes.len();
            let inputs: Vec<_> = additions.inputs.iter().map(|name| self.find_or_add(name)).collect();
            let outputs: Vec<_> = additions.outputs.iter().map(|name| self.find_or_add(name)).collect();
            self.nodes[known..].iter_mut().for_each(|node| node.is_from_dyndep = true);
            inputs.iter().for_each(|&input| self.nodes[input as usize].users.push(id));
            outputs.iter().for_each(|&output| self.nodes[output as usize].maker = Some(id));
            let edge = &mut self.edges[id as usize];
            edge.add(Role::ImplicitOutput, &outputs);
            edge.add(Role::ImplicitInput, &inputs);
            edge.has_restat_from_dyndep = additions.restat;
        }
        Ok(())
    }

    fn check_dyndep(&self, file: NodeId, statements: &Statements) -> Result<(), Fault> {
        let name = self.name(file);
        let first_output = |edge: EdgeId| self.name(self.edge(edge).outputs()[0]);
        let is_bound = |edge: &EdgeId| self.edge(*edge).dyndep == Some(file);
        let mut added = FxHashSet::default();
        let mut edges: Vec<_> = self.node(file).users.iter().copied().filter(is_bound).collect();
        edges.sort_unstable();
        edges.dedup();
        for edge in edges {
            let Some(additions) = statements.get(&edge) else {
                let text = bytes!("'", first_output(edge), "' not mentioned in its dyndep file '", name, "'");
                return Err(Fault::error(text));
            };
            for output in &additions.outputs {
                if !added.insert(output) || self.maker(output).is_some() {
                    return Err(Fault::error(bytes!("multiple rules generate ", output)));
                }
            }
        }
        let Some(&stranger) = statements.keys().find(|edge| !is_bound(edge)) else { return Ok(()) };
        let why = "' whose build statement does not have a dyndep binding for the file";
        Err(Fault::error(bytes!("dyndep file '", name, "' mentions output '", first_output(stranger), why)))
    }
}
