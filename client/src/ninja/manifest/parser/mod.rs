//! Reads the statements of a manifest, and of the files that it includes.

mod edge;

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;

use bstr::BString;
use lmake_proto::depfile::{canonical, is_plainly_canonical};
use lmake_proto::path::as_path;
use rustc_hash::FxHashMap;

use super::lexer::{self, Lexer, Piece, Token};
use super::variables::{Rule, ScopeId, TOO_LONG, TOP};
use super::{Manifest, Pool, RuleId, VERSION};
use crate::ninja::fault::{Fault, bytes};

/// Only a file that includes itself gets this deep.
const MAX_DEPTH: usize = 500;
/// About what generators write.
const BYTES_PER_NODE: usize = 160;
const NO_BINDINGS: Range<u32> = 0..0;

impl Manifest {
    /// `note_file` is called before each file is read.
    pub fn load(file: &[u8], phony_cycle_is_error: bool, note_file: &dyn Fn(&Path)) -> Result<Self, Fault> {
        Self::load_with(file, phony_cycle_is_error, &|file| {
            note_file(as_path(file));
            lexer::read(file)
        })
    }

    pub(super) fn load_with(file: &[u8], phony_cycle_is_error: bool, read: Read) -> Result<Self, Fault> {
        let pools = [("console".into(), 0)].into_iter().collect();
        let mut loader = Loader { manifest: Self::new(), pools, phony_cycle_is_error, read };
        match loader.parse(file, &read(file).map_err(Fault::error)?, TOP, 0) {
            Ok(()) => Ok(loader.manifest),
            Err(fault) => Err(Fault(bytes!(bstr::concat(loader.manifest.warnings), fault.0))),
        }
    }
}

type Read<'a> = &'a dyn Fn(&[u8]) -> Result<Vec<u8>, BString>;

/// What the files of a manifest share.
struct Loader<'a> {
    manifest: Manifest,
    pools: FxHashMap<BString, u32>,
    phony_cycle_is_error: bool,
    read: Read<'a>,
}

impl Loader<'_> {
    fn parse(&mut self, file: &[u8], text: &[u8], scope: ScopeId, depth: usize) -> Result<(), Fault> {
        // Growing the table would hash each name again.
        self.manifest.ids.reserve(text.len() / BYTES_PER_NODE);
        let mut parser = Parser {
            loader: self,
            lexer: Lexer::new(file, text),
            scope,
            depth,
            pieces: Vec::new(),
            path_pieces: Vec::new(),
            paths: Vec::new(),
            buffer: Vec::new(),
        };
        stacker::maybe_grow(128 << 10, 2 << 20, || parser.statements())
    }
}

/// Reads one file. The vectors are here so that a statement need not allocate.
struct Parser<'a, 'b> {
    loader: &'a mut Loader<'b>,
    lexer: Lexer<'a>,
    scope: ScopeId,
    depth: usize,
    pieces: Vec<Piece<'a>>,
    /// An edge's paths wait here for its variables, which they may use.
    path_pieces: Vec<Piece<'a>>,
    paths: Vec<Range<usize>>,
    buffer: Vec<u8>,
}

pub fn checked_path<'a>(lexer: &Lexer, path: &'a [u8]) -> Result<Cow<'a, [u8]>, Fault> {
    match path {
        [] => Err(lexer.error("empty path")),
        _ if is_plainly_canonical(path) => Ok(path.into()),
        _ => Ok(Vec::from(canonical(path)).into()),
    }
}

impl Parser<'_, '_> {
    fn statements(&mut self) -> Result<(), Fault> {
        loop {
            match self.lexer.token() {
                Token::Build => self.edge()?,
                Token::Rule => self.rule()?,
                Token::Pool => self.pool()?,
                Token::Default => self.defaults()?,
                Token::Include => self.include(self.scope)?,
                Token::Subninja => {
                    let scope = self.loader.manifest.variables.add_scope(self.scope);
                    self.include(scope)?;
                }
                Token::Identifier => self.variable()?,
                Token::Newline => {}
                Token::End => return Ok(()),
                token => return Err(self.lexer.unexpected(token)),
            }
        }
    }

    /// Of what was last read into `pieces`.
    fn value(&mut self) -> Result<Vec<u8>, Fault> {
        let variables = &self.loader.manifest.variables;
        let value = variables.expand(&self.pieces, self.scope, &NO_BINDINGS, &mut self.buffer);
        value.map(Vec::from).ok_or_else(|| self.lexer.error(TOO_LONG))
    }

    fn path(&mut self) -> Result<bool, Fault> {
        self.pieces.clear();
        self.lexer.path(&mut self.pieces)
    }

    fn warn(&mut self, text: BString) {
        self.loader.manifest.warnings.push(bytes!("ninja: warning: ", text, "\n"));
    }

    fn variable(&mut self) -> Result<(), Fault> {
        self.lexer.unread();
        let name = self.lexer.assignment(&mut self.pieces)?;
        let value = self.value()?;
        if name == b"ninja_required_version" {
            let (ours, required) = (lexer::version(VERSION.as_bytes()), lexer::version(&value));
            if ours < required {
                let text = ") incompatible with build file ninja_required_version version (";
                return Err(Fault::fatal(bytes!("ninja version (", VERSION, text, value, ").")));
            }
            if ours.0 > required.0 {
                let text = ") greater than build file ninja_required_version (";
                let advice = "); versions may be incompatible.";
                self.warn(bytes!("ninja executable version (", VERSION, text, value, advice));
            }
        }
        self.loader.manifest.variables.set(self.scope, name, &value);
        Ok(())
    }

    fn include(&mut self, scope: ScopeId) -> Result<(), Fault> {
        self.path()?;
        let file = self.value()?;
        if self.depth == MAX_DEPTH {
            return Err(self.lexer.error(bytes!("loading '", file, "': includes are nested too deeply")));
        }
        let text = (self.loader.read)(&file).map_err(|message| self.lexer.error(message))?;
        self.loader.parse(&file, &text, scope, self.depth + 1)?;
        self.lexer.expect(Token::Newline)
    }

    fn defaults(&mut self) -> Result<(), Fault> {
        if !self.path()? {
            return Err(self.lexer.error("expected target name"));
        }
        loop {
            let value = self.value()?;
            let name = checked_path(&self.lexer, &value)?;
            let manifest = &mut self.loader.manifest;
            let node = manifest.find(&name).ok_or_else(|| self.lexer.quoting("unknown target", &name))?;
            manifest.defaults.push(node);
            if !self.path()? {
                return self.lexer.expect(Token::Newline);
            }
        }
    }

    fn pool(&mut self) -> Result<(), Fault> {
        let name = self.lexer.identifier("pool name")?;
        self.lexer.expect(Token::Newline)?;
        if self.loader.pools.insert(name.into(), self.loader.manifest.pools.len() as u32).is_some() {
            return Err(self.lexer.quoting("duplicate pool", name));
        }
        let mut depth = None;
        while self.lexer.accept(Token::Indent) {
            let key = self.lexer.assignment(&mut self.pieces)?;
            if key != b"depth" {
                return Err(self.lexer.quoting("unexpected variable", key));
            }
            let number = u32::try_from(lexer::integer(&self.value()?));
            depth = Some(number.map_err(|_| self.lexer.error("invalid pool depth"))?);
        }
        let depth = depth.ok_or_else(|| self.lexer.error("expected 'depth =' line"))?;
        self.loader.manifest.pools.push(Pool { name: name.into(), depth });
        Ok(())
    }

    fn rule(&mut self) -> Result<(), Fault> {
        let Manifest { rules, variables, .. } = &mut self.loader.manifest;
        let name = self.lexer.identifier("rule name")?;
        self.lexer.expect(Token::Newline)?;
        if !variables.add_rule(self.scope, name, rules.len() as RuleId) {
            return Err(self.lexer.quoting("duplicate rule", name));
        }
        let mut rule = Rule::new(name);
        while self.lexer.accept(Token::Indent) {
            let key = self.lexer.assignment(&mut self.pieces)?;
            if !rule.set(key, &self.pieces, variables) {
                return Err(self.lexer.quoting("unexpected variable", key));
            }
        }
        rule.finish().map_err(|message| self.lexer.error(message))?;
        rules.push(rule);
        Ok(())
    }
}
