//! Lets requests through to the engine, each once the rules and sources are those of its own client.

use std::collections::VecDeque;
use std::future::{Future, pending};
use std::pin::Pin;
use std::rc::Rc;
use std::time::Instant;

use bstr::BString;
use lmake_proto::Environment;
use lmake_proto::event::Line;
use lmake_proto::request::{Action, Exit, Reply, Request};

use super::log;
use super::subscription::{Rules, Subscriptions};
use crate::client::{Client, ClientId};
use crate::disk::inputs::set_capacity;
use crate::engine::{Engine, Message};
use crate::events::EventSender;
use crate::makefile::{Makefile, Reading, Step};
use crate::rules::description::Description;
use crate::rules::installation::Installation;

struct PendingRequest {
    client: Client,
    request: Request,
    /// Lmakefile.py was read for it just now.
    is_checked: bool,
}

enum Decision {
    Enter,
    Read(Step),
    /// Other builds are running with other rules.
    Park,
    Refuse(String),
}

pub struct Admission {
    installation: Rc<Installation>,
    events: EventSender<Message>,
    makefile: Option<Makefile>,
    /// It opens once Lmakefile.py has said where the store is.
    pub engine: Option<Engine>,
    line: VecDeque<PendingRequest>,
    parked: Vec<PendingRequest>,
    pub subscriptions: Subscriptions,
    /// For the first in line, unless `reads_for_subscriber`.
    reading: Option<Pin<Box<dyn Future<Output = Reading>>>>,
    reads_for_subscriber: Option<ClientId>,
    /// What Lmakefile.py printed while it was read for a subscriber. The next request gets it.
    unheard: BString,
    has_warned: bool,
}

impl Admission {
    pub fn new(installation: Installation, events: EventSender<Message>) -> Self {
        Self {
            makefile: installation.state.is_none().then(|| Makefile::cached(&installation)).flatten(),
            installation: Rc::new(installation),
            events,
            engine: None,
            line: VecDeque::new(),
            parked: Vec::new(),
            subscriptions: Subscriptions::new(),
            reading: None,
            reads_for_subscriber: None,
            unheard: BString::default(),
            has_warned: false,
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.line.is_empty() || !self.parked.is_empty() || self.engine.as_ref().is_some_and(Engine::is_busy)
    }

    pub fn join(&mut self, client: Client, mut request: Request) {
        if self.installation.state.is_none() {
            set_capacity(&mut request.environment, &request.context.capacity);
        }
        if request.watches {
            self.subscriptions.add(client.id, client.outbox.clone(), request.environment.clone());
        }
        self.line.push_back(PendingRequest { client, request, is_checked: false });
    }

    pub fn interrupt(&mut self, id: ClientId) {
        if self.line.front().is_some_and(|first| first.client.id == id) {
            self.reading = None;
        }
        let stays = |pending: &PendingRequest| {
            if pending.client.id == id {
                pending.client.send(&Reply::Exit(Exit::Interrupted));
            }
            pending.client.id != id
        };
        self.line.retain(stays);
        self.parked.retain(stays);
        self.subscriptions.remove(id);
        if let Some(engine) = &mut self.engine {
            engine.end_watch(id);
            engine.interrupt(id);
        }
    }

    pub fn interrupt_all(&mut self, why: &str) {
        self.reading = None;
        for pending in self.line.drain(..).chain(self.parked.drain(..)) {
            pending.client.refuse(vec![Line::new(why)], Exit::Failure);
        }
        self.engine.iter_mut().for_each(|engine| engine.interrupt_all(&[Line::new(why)]));
    }

    /// Never ends if there is no reading. It may be dropped and called again.
    pub async fn finish_reading(&mut self) {
        let reading = match &mut self.reading {
            Some(reading) => reading.await,
            None => pending().await,
        };
        self.reading = None;
        self.unheard.clear();
        if let Some(client) = self.reads_for_subscriber {
            let rules = match reading.result {
                Ok(makefile) => {
                    self.unheard = reading.output;
                    Rules::sound(self.makefile.insert(makefile))
                }
                Err(error) => Rules::Broken { read: reading.read, error },
            };
            return self.subscriptions.set_rules(client, rules);
        }
        let Some(first) = self.line.front_mut() else { return };
        if let Some(warning) = reading.warning.filter(|_| !std::mem::replace(&mut self.has_warned, true)) {
            first.client.send(&Reply::Notice(Line::new(warning)));
        }
        if !reading.output.is_empty() {
            first.client.send(&Reply::Output(reading.output));
        }
        match reading.result {
            Ok(makefile) => (self.makefile, first.is_checked) = (Some(makefile), true),
            Err(lines) => {
                first.client.refuse(lines.clone(), Exit::BadInput);
                self.subscriptions
                    .set_rules(first.client.id, Rules::Broken { read: reading.read, error: lines });
                self.line.pop_front();
            }
        }
    }

    fn start_reading(&mut self, environment: Environment, old: Option<Makefile>, step: Step) {
        let installation = self.installation.clone();
        self.reading =
            Some(Box::pin(async move { Makefile::read(&installation, &environment, old, step).await }));
    }

    pub fn check_subscriptions(&mut self, now: Instant) {
        self.subscriptions.look(self.engine.as_mut(), now);
        if self.reading.is_none()
            && let Some((client, environment, old, step)) = self.subscriptions.wanted_reading()
        {
            self.reads_for_subscriber = Some(client);
            self.start_reading(environment, old, step);
        }
    }

    fn open_engine(&mut self, description: Rc<Description>, pending: &PendingRequest) -> Result<(), String> {
        if self.engine.is_none() {
            let environment = &pending.request.environment;
            let (engine, notice) =
                Engine::open(self.installation.clone(), description, environment, self.events.clone())?;
            notice.into_iter().for_each(|notice| pending.client.send(&Reply::Notice(Line::new(notice))));
            self.engine = Some(engine);
        }
        Ok(())
    }

    fn decide(&mut self, pending: &PendingRequest) -> Decision {
        let environment = &pending.request.environment;
        if let Some(state) = &self.installation.state {
            let description = Rc::new(Description::for_flows(state));
            return self
                .open_engine(description, pending)
                .map_or_else(Decision::Refuse, |()| Decision::Enter);
        }
        let Some(makefile) = &mut self.makefile else { return Decision::Read(Step::Rules) };
        if !pending.is_checked
            && let Some(step) = makefile.stale_step(environment)
        {
            return Decision::Read(step);
        }
        let description = &makefile.description.clone();
        if let Some(engine) = &mut self.engine
            && !engine.has_rules(description, environment)
        {
            if engine.is_busy() {
                // A question can be answered by the rules that are running.
                return if matches!(pending.request.action, Action::Show { .. } | Action::Complete(_)) {
                    Decision::Enter
                } else {
                    Decision::Park
                };
            }
            let (old, new) = (engine.config(), &description.config);
            if (&old.local_admin_dir, &old.remote_admin_dir) == (&new.local_admin_dir, &new.remote_admin_dir)
            {
                engine.set_rules(description.clone(), environment);
            } else if let Some(Err(error)) = self.engine.take().map(Engine::close) {
                tracing::error!(%error, "the old store did not close");
            }
        }
        if let Err(cause) = self.open_engine(description.clone(), pending) {
            return Decision::Refuse(cause);
        }
        let (Some(engine), Some(makefile)) = (&mut self.engine, &mut self.makefile) else {
            return Decision::Read(Step::Rules);
        };
        log::set_max_lines(engine.config().trace_size);
        match makefile.sources.take() {
            _ if engine.sources_digest() == makefile.sources_digest => {}
            Some(sources) => engine.set_sources(&sources, makefile.sources_digest),
            None => return Decision::Read(makefile.sources_step()),
        }
        Decision::Enter
    }

    /// Whether a request went in.
    pub fn admit(&mut self) -> bool {
        if self.reading.is_none() && !self.engine.as_ref().is_some_and(Engine::is_busy) {
            self.parked.drain(..).rev().for_each(|pending| self.line.push_front(pending));
        }
        let mut any = false;
        while self.reading.is_none()
            && let Some(pending) = self.line.pop_front()
        {
            match self.decide(&pending) {
                Decision::Enter => {
                    any = true;
                    if !self.unheard.is_empty() {
                        pending.client.send(&Reply::Output(std::mem::take(&mut self.unheard)));
                    }
                    if let Some(engine) = &mut self.engine {
                        self.subscriptions.start_build(pending.client.id, self.makefile.as_ref(), engine);
                        engine.start(pending.client, pending.request);
                    }
                }
                Decision::Read(step) => {
                    self.reads_for_subscriber = None;
                    self.start_reading(pending.request.environment.clone(), self.makefile.clone(), step);
                    self.line.push_front(pending);
                }
                Decision::Park => {
                    let notice =
                        "the rules differ from those of a build that is running: waiting for it to end";
                    pending.client.send(&Reply::Notice(Line::new(notice)));
                    self.parked.push(PendingRequest { is_checked: false, ..pending });
                }
                Decision::Refuse(cause) => {
                    pending.client.refuse(vec![Line::new(cause)], Exit::Failure);
                    self.subscriptions.remove(pending.client.id);
                }
            }
        }
        any
    }
}
