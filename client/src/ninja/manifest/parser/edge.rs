//! Reads a `build` statement, and adds its edge to the graph.

use std::ops::Range;

use lmake_proto::depfile::canonical;

use super::{NO_BINDINGS, Parser, checked_path};
use crate::ninja::fault::{Fault, bytes};
use crate::ninja::manifest::lexer::Token;
use crate::ninja::manifest::variables::TOO_LONG;
use crate::ninja::manifest::{Edge, EdgeId, Role};

impl Parser<'_, '_> {
    /// Reads a list of paths, if `opening` is there. Returns how many the edge now has.
    fn paths(&mut self, opening: Option<Token>) -> Result<u32, Fault> {
        if opening.is_none_or(|token| self.lexer.accept(token)) {
            let mut start = self.path_pieces.len();
            while self.lexer.path(&mut self.path_pieces)? {
                self.paths.push(start..self.path_pieces.len());
                start = self.path_pieces.len();
            }
        }
        Ok(self.paths.len() as u32)
    }

    pub(super) fn edge(&mut self) -> Result<(), Fault> {
        self.paths.clear();
        self.path_pieces.clear();
        let (explicit_outputs, outputs) = (self.paths(None)?, self.paths(Some(Token::Pipe))?);
        if outputs == 0 {
            return Err(self.lexer.error("expected path"));
        }
        self.lexer.expect(Token::Colon)?;
        let name = self.lexer.identifier("build command name")?;
        let rule = self.loader.manifest.variables.rule(self.scope, name);
        let rule = rule.ok_or_else(|| self.lexer.quoting("unknown build rule", name))?;
        let bounds = [
            0,
            explicit_outputs,
            outputs,
            self.paths(None)?,
            self.paths(Some(Token::Pipe))?,
            self.paths(Some(Token::TwoPipes))?,
            self.paths(Some(Token::PipeAt))?,
        ];
        self.lexer.expect(Token::Newline)?;
        let mut edge = Edge {
            pool: None,
            dyndep: None,
            files: Vec::with_capacity(self.paths.len()),
            bounds: Default::default(),
            rule,
            scope: self.scope,
            bindings: self.bindings()?,
            has_restat_from_dyndep: false,
        };
        let pool = self.loader.manifest.expand(&edge, "pool", true)?;
        if !pool.is_empty() {
            let id = self.loader.pools.get(&pool);
            edge.pool = Some(*id.ok_or_else(|| self.lexer.quoting("unknown pool name", &pool))?);
        }
        edge.bounds = bounds;
        self.add_files(&mut edge)?;
        if !self.loader.phony_cycle_is_error && edge.may_name_itself() {
            self.drop_self_reference(&mut edge);
        }
        self.set_dyndep(&mut edge)?;
        self.loader.manifest.edges.push(edge);
        Ok(())
    }

    fn bindings(&mut self) -> Result<Range<u32>, Fault> {
        let variables = &mut self.loader.manifest.variables;
        let start = variables.binding_count();
        while self.lexer.accept(Token::Indent) {
            let name = self.lexer.assignment(&mut self.pieces)?;
            let value = variables.expand(&self.pieces, self.scope, &NO_BINDINGS, &mut self.buffer);
            variables.bind(name, value.ok_or_else(|| self.lexer.error(TOO_LONG))?);
        }
        Ok(variables.finish_bindings(start))
    }

    fn add_files(&mut self, edge: &mut Edge) -> Result<(), Fault> {
        let manifest = &mut self.loader.manifest;
        let id = manifest.edges.len() as EdgeId;
        for (place, index) in self.paths.iter().zip(0..) {
            let pieces = &self.path_pieces[place.clone()];
            let path = manifest.variables.expand(pieces, edge.scope, &edge.bindings, &mut self.buffer);
            let name = checked_path(&self.lexer, path.ok_or_else(|| self.lexer.error(TOO_LONG))?)?;
            let file = manifest.find_or_add(&name);
            edge.files.push(file);
            let node = &mut manifest.nodes[file as usize];
            if index < edge.bounds[Role::ExplicitInput as usize] {
                match node.maker.replace(id) {
                    None => {}
                    Some(maker) if maker == id => {
                        return Err(self
                            .lexer
                            .error(bytes!(name, " is defined as an output multiple times")));
                    }
                    Some(_) => return Err(self.lexer.error(bytes!("multiple rules generate ", name))),
                }
            } else if index < edge.bounds[Role::Validation as usize] {
                node.users.push(id);
            }
        }
        Ok(())
    }

    fn drop_self_reference(&mut self, edge: &mut Edge) {
        let output = edge.outputs()[0];
        if !edge.all_inputs().contains(&output) {
            return;
        }
        let inputs: Vec<_> = edge.all_inputs().iter().copied().filter(|&input| input != output).collect();
        // Ninja keeps the number of order-only inputs, whichever kind it dropped.
        let (explicit, order_only) = inputs.split_at(inputs.len().saturating_sub(edge.order_only().len()));
        let validations = edge.validations().to_vec();
        (edge.files, edge.bounds) = (vec![output], [0, 1, 1, 1, 1, 1, 1]);
        edge.add(Role::ExplicitInput, explicit);
        edge.add(Role::OrderOnly, order_only);
        edge.add(Role::Validation, &validations);
        let name = self.loader.manifest.name(output);
        self.warn(bytes!(
            "phony target '",
            name,
            "' names itself as an input; ignoring [-w phonycycle=warn]"
        ));
    }

    fn set_dyndep(&mut self, edge: &mut Edge) -> Result<(), Fault> {
        let manifest = &mut self.loader.manifest;
        let name = canonical(&manifest.expand(edge, "dyndep", false)?);
        if !name.is_empty() {
            let file = manifest.find(&name).filter(|file| edge.all_inputs().contains(file));
            let file = file.ok_or_else(|| self.lexer.error(bytes!("dyndep '", name, "' is not an input")))?;
            manifest.nodes[file as usize].is_dyndep_pending = true;
            edge.dyndep = Some(file);
        }
        Ok(())
    }
}
