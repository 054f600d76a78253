//! How a part tells the engine that work on another thread, or in another process, has got somewhere.

use std::sync::Arc;

pub struct EventSender<Event>(Arc<dyn Fn(Event) + Send + Sync>);

impl<Event> Clone for EventSender<Event> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<Event: 'static> EventSender<Event> {
    pub fn new(send: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self(Arc::new(send))
    }

    pub fn send(&self, event: Event) {
        self.0(event);
    }

    /// For a part that has events of its own.
    pub fn wrapping<Own: 'static>(&self, wrap: fn(Own) -> Event) -> EventSender<Own> {
        let outer = self.clone();
        EventSender::new(move |event| outer.send(wrap(event)))
    }
}
