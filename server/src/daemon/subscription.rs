//! A client that stays after its build, until it is told that another would differ.
//!
//! When Python's inputs change, the rules are read again in silence: most such changes, as a new file in a
//! listed directory or a refreshed git index, alter nothing.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use lmake_proto::Environment;
use lmake_proto::event::Line;
use lmake_proto::request::Reply;

use crate::channel::Outbox;
use crate::client::ClientId;
use crate::disk::inputs::Files;
use crate::engine::{Difference, Engine};
use crate::makefile::{Makefile, Step};

const LOOK_PERIOD: Duration = Duration::from_millis(50);
const POLL_PERIOD: Duration = Duration::from_millis(250);
/// Polling rests for at least this many times as long as it takes.
const POLL_REST: u32 = 100;
/// For rules that are stale as soon as they are read.
const READING_REST: Duration = Duration::from_secs(2);

/// How long files must stay as they are, so that a save in several steps causes one build.
const QUIET_TIME: Duration = Duration::from_millis(90);
const QUIET_TIME_WITH_GAP: Duration = Duration::from_millis(600);
/// A file that never rests puts the build off for no longer.
const MAX_DELAY: Duration = Duration::from_secs(3);

/// What the build had for rules.
pub enum Rules {
    /// It is an explicit flow.
    None,
    Sound(Box<Makefile>),
    Broken {
        read: Files,
        error: Vec<Line>,
    },
}

impl Rules {
    pub fn sound(makefile: &Makefile) -> Self {
        Self::Sound(Box::new(makefile.without_sources()))
    }

    fn stale_step(&mut self, environment: &Environment) -> Option<Step> {
        match self {
            Self::None => None,
            Self::Sound(makefile) => makefile.stale_step(environment),
            Self::Broken { read, .. } => (!read.are_current()).then_some(Step::Rules),
        }
    }

    fn equals(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Sound(old), Self::Sound(new)) => {
                Rc::ptr_eq(&old.description, &new.description) && old.sources_digest == new.sources_digest
            }
            (Self::Broken { error: old, .. }, Self::Broken { error: new, .. }) => old == new,
            _ => false,
        }
    }
}

struct PendingChange {
    difference: Difference,
    first: Instant,
    last: Instant,
}

struct Subscription {
    outbox: Rc<Outbox>,
    environment: Environment,
    /// `None` until its request is admitted or refused.
    rules: Option<Rules>,
    has_built: bool,
    has_new_rules: bool,
    wanted_reading: Option<Step>,
    rules_rest_until: Instant,
    change: Option<PendingChange>,
    is_told: bool,
}

impl Subscription {
    /// Whether it is time to build again.
    fn has_settled(&mut self, difference: Option<Difference>, now: Instant) -> bool {
        let difference = difference.or(self.has_new_rules.then(Difference::default));
        self.change = difference.map(|difference| match self.change.take() {
            Some(change) if change.difference == difference => change,
            change => {
                PendingChange { difference, first: change.map_or(now, |change| change.first), last: now }
            }
        });
        self.change.as_ref().is_some_and(|change| {
            let quiet_time = if change.difference.has_gap { QUIET_TIME_WITH_GAP } else { QUIET_TIME };
            now - change.last >= quiet_time || now - change.first >= MAX_DELAY
        })
    }
}

pub struct Subscriptions {
    subscriptions: BTreeMap<ClientId, Subscription>,
    next_look: Instant,
    next_poll: Instant,
}

impl Subscriptions {
    pub fn new() -> Self {
        Self { subscriptions: Default::default(), next_look: Instant::now(), next_poll: Instant::now() }
    }

    pub fn add(&mut self, client: ClientId, outbox: Rc<Outbox>, environment: Environment) {
        let subscription = Subscription {
            outbox,
            environment,
            rules: None,
            has_built: false,
            has_new_rules: false,
            wanted_reading: None,
            rules_rest_until: Instant::now(),
            change: None,
            is_told: false,
        };
        self.subscriptions.insert(client, subscription);
    }

    pub fn remove(&mut self, client: ClientId) {
        self.subscriptions.remove(&client);
    }

    pub fn is_empty(&self) -> bool {
        self.subscriptions.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.is_empty()).then_some(self.next_look)
    }

    /// Call it before the engine gets a request.
    pub fn start_build(&mut self, client: ClientId, makefile: Option<&Makefile>, engine: &mut Engine) {
        let Some(subscription) = self.subscriptions.get_mut(&client) else { return };
        (subscription.has_built, subscription.rules) =
            (true, Some(makefile.map_or(Rules::None, Rules::sound)));
        engine.start_watch(client);
    }

    /// Takes what a reading for this client gave.
    pub fn set_rules(&mut self, client: ClientId, mut rules: Rules) {
        let Some(subscription) = self.subscriptions.get_mut(&client) else { return };
        if let Some(old) = &subscription.rules {
            subscription.has_new_rules |= !old.equals(&rules);
            if rules.stale_step(&subscription.environment).is_some() {
                subscription.rules_rest_until = Instant::now() + READING_REST;
            }
        }
        (subscription.rules, subscription.wanted_reading) = (Some(rules), None);
    }

    /// A reading that one of them needs, with the rules that it had.
    pub fn wanted_reading(&self) -> Option<(ClientId, Environment, Option<Makefile>, Step)> {
        self.subscriptions.iter().find_map(|(&client, subscription)| {
            let step = subscription.wanted_reading?;
            let old = if let Some(Rules::Sound(old)) = &subscription.rules {
                Some(Makefile::clone(old))
            } else {
                None
            };
            Some((client, subscription.environment.clone(), old, step))
        })
    }

    pub fn look(&mut self, mut engine: Option<&mut Engine>, now: Instant) {
        if self.deadline().is_none_or(|at| now < at) {
            return;
        }
        self.next_look = now + LOOK_PERIOD;
        let is_waiting = |(client, subscription): &(&ClientId, &mut Subscription)| {
            let is_building = engine.as_ref().is_some_and(|engine| engine.is_building_for(**client));
            subscription.rules.is_some() && !subscription.is_told && !is_building
        };
        let mut waiting: Vec<_> = self.subscriptions.iter_mut().filter(is_waiting).collect();
        if waiting.is_empty() {
            return;
        }
        engine.iter_mut().for_each(|engine| engine.catch_up());
        // What is polled must be seen to rest, too.
        if now >= self.next_poll || waiting.iter().any(|(_, subscription)| subscription.change.is_some()) {
            let began = Instant::now();
            engine.iter_mut().for_each(|engine| engine.poll());
            for (_, subscription) in &mut waiting {
                if let Some(rules) = &mut subscription.rules
                    && now >= subscription.rules_rest_until
                    && subscription.wanted_reading.is_none()
                    && !subscription.has_new_rules
                {
                    subscription.wanted_reading = rules.stale_step(&subscription.environment);
                }
            }
            self.next_poll = now + (began.elapsed() * POLL_REST).clamp(POLL_PERIOD, MAX_DELAY);
        }
        for (&client, subscription) in waiting {
            let difference = engine
                .as_mut()
                .filter(|_| subscription.has_built)
                .and_then(|engine| engine.difference(client));
            if subscription.has_settled(difference, now) {
                subscription.outbox.send(&Reply::Changed);
                subscription.is_told = true;
            }
        }
    }

    /// Call it once their builds have ended.
    pub fn dismiss(&self) {
        self.subscriptions.values().for_each(|subscription| subscription.outbox.send(&Reply::Dismissed));
    }
}
