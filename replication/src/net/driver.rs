//! Feeds a node's [`Core`] with requests and ticks, commits its groups, and routes what comes out.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_engine::ErrorKind;
use tokio::sync::{Notify, mpsc};
use tokio::time::sleep;

use super::home::Visit;
use super::outbox::Outbox;
use super::{Dialer, Frame};
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::{Chain, Credential};
use quorate_protocol::ids::NodeId;
use quorate_protocol::node::{Core, NodeStatus};
use quorate_protocol::runtime::{
    Answer, Caller, Envelope, Link, MAX_MESSAGE_BYTES, Network, Output, Refusal, Responder, TICK,
    Ticket,
};

/// The connection on the tickets of callers in this process.
const HOME: u64 = u64::MAX;
const TICKS_PER_SWEEP: u32 = 10;

pub struct Driver {
    dialer: Arc<Dialer>,
    link: Link,
    commit_is_due: Notify,
    state: Mutex<State>,
}

struct State {
    core: Core,
    numbers_used: u64,
    connections: HashMap<u64, (Arc<Caller>, Arc<Outbox>)>,
    visitors: HashMap<u64, Responder>,
}

impl Driver {
    pub fn new(core: Core, dialer: Arc<Dialer>, link: Link) -> Arc<Self> {
        link.adopt(core.catalog());
        let state = Mutex::new(State {
            core,
            numbers_used: 0,
            connections: HashMap::new(),
            visitors: HashMap::new(),
        });
        let commit_is_due = Notify::new();
        Arc::new(Self {
            dialer,
            link,
            commit_is_due,
            state,
        })
    }

    /// Runs for as long as the runtime lasts.
    pub async fn run(self: Arc<Self>, visits: mpsc::Receiver<Visit>) {
        tokio::spawn(Arc::clone(&self).receive(visits));
        tokio::spawn(Arc::clone(&self).keep_time());
        loop {
            // This task's turn comes after those of all connections that are ready, so their
            // requests share the sync.
            self.commit_is_due.notified().await;
            self.commit(&mut self.state.lock());
        }
    }

    pub fn renew(&self, credential: Arc<Credential>) -> quorate_engine::Result<()> {
        self.dialer.renew(&credential)?;
        self.link.renew(Arc::clone(&credential));
        self.state.lock().core.step().credential = credential;
        Ok(())
    }

    pub fn take_renewal(&self) -> Option<Chain> {
        self.state.lock().core.take_renewal()
    }

    /// The node's own view of itself, which needs no certificate.
    pub fn status(&self) -> (Arc<Catalog>, NodeStatus) {
        let core = &mut self.state.lock().core;
        self.commit_is_due.notify_one();
        (core.catalog(), core.status())
    }

    /// Commits what is pending, lazy writes included, before a clean stop.
    pub fn finish(&self) {
        self.tick();
        self.commit(&mut self.state.lock());
    }

    pub(super) fn handle(&self, caller: &Arc<Caller>, ticket: Ticket, request: Envelope) {
        let clock = self.dialer.clock();
        self.step(|core| core.handle(clock, caller, ticket, request));
    }

    fn tick(&self) {
        let clock = self.dialer.clock();
        self.step(|core| core.tick(clock));
    }

    fn step(&self, step: impl FnOnce(&mut Core)) {
        let mut state = self.state.lock();
        guarded(&mut state.core, step);
        if state.core.group_is_full() {
            self.commit(&mut state);
        } else {
            self.commit_is_due.notify_one();
        }
    }

    fn commit(&self, state: &mut State) {
        let Some(outputs) = guarded(&mut state.core, Core::commit) else {
            return;
        };
        self.link.adopt(state.core.catalog());
        for output in outputs {
            match output {
                Output::Reply(ticket, answer) => state.answer(ticket, answer),
                Output::Send(node, envelope) => self.dialer.send(node, envelope, None),
            }
        }
    }

    async fn receive(self: Arc<Self>, mut visits: mpsc::Receiver<Visit>) {
        while let Some((caller, request, responder)) = visits.recv().await {
            let ticket = responder.map_or(Ticket::NONE, |responder| {
                let mut state = self.state.lock();
                let request = state.next_number();
                state.visitors.insert(request, responder);
                Ticket {
                    connection: HOME,
                    request,
                }
            });
            self.handle(&caller, ticket, request);
        }
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            for _ in 0..TICKS_PER_SWEEP {
                self.tick();
                sleep(TICK).await;
            }
            self.state.lock().sweep();
        }
    }

    /// Which member a caller is, or why it may not connect.
    pub(super) fn recognise(&self, caller: &Caller) -> Result<Option<NodeId>, Refusal> {
        recognise(&self.state.lock().core, caller)
    }

    pub(super) fn connect(&self, caller: &Arc<Caller>, outbox: &Arc<Outbox>) -> u64 {
        let mut state = self.state.lock();
        let number = state.next_number();
        state
            .connections
            .insert(number, (Arc::clone(caller), Arc::clone(outbox)));
        number
    }

    pub(super) fn disconnect(&self, connection: u64) {
        self.state.lock().connections.remove(&connection);
    }
}

impl State {
    fn next_number(&mut self) -> u64 {
        self.numbers_used += 1;
        self.numbers_used
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) {
        if ticket.connection == HOME {
            if let Some(responder) = self.visitors.remove(&ticket.request) {
                responder.respond(answer);
            }
        } else if let Some((_, outbox)) = self.connections.get(&ticket.connection) {
            // The caller would hang up on a longer reply, and lose its other answers.
            let answer = match answer {
                Ok(reply) if reply.len() > MAX_MESSAGE_BYTES => Err(Refusal::Lost),
                answer => answer,
            };
            outbox.push(Frame::Answer(ticket.request, answer));
        }
    }

    /// Closes the connections of callers that have been revoked, removed or have expired.
    fn sweep(&mut self) {
        self.visitors
            .retain(|_, responder| !responder.is_abandoned());
        self.connections.retain(|_, (caller, outbox)| {
            let refused = recognise(&self.core, caller).err();
            refused
                .map(|why| outbox.push(Frame::Goodbye(why)))
                .is_none()
        });
    }
}

/// A node that is not yet known as a member may connect: each of its requests is judged anew.
fn recognise(core: &Core, caller: &Caller) -> Result<Option<NodeId>, Refusal> {
    match core.recognise(caller) {
        Err(error) if error.kind() == ErrorKind::Unavailable => Ok(None),
        outcome => Ok(outcome?),
    }
}

/// A bug that one request sets off costs its group, and not the process that embeds the node.
fn guarded<T>(core: &mut Core, step: impl FnOnce(&mut Core) -> T) -> Option<T> {
    let outcome = catch_unwind(AssertUnwindSafe(|| step(core)));
    if outcome.is_err() {
        core.abandon_group(Refusal::Storage("met an internal error".into()));
    }
    outcome.ok()
}
