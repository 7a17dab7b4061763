//! Feeds a node's [`Core`] with requests and ticks, runs its group commits, and routes its messages.
//!
//! Everything here runs on the node's one thread, the sync included, so no request is served while
//! a commit is under way. Messages leave only from [`Driver::commit`], once their writes are durable.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_engine::ErrorKind;
use tokio::sync::{Notify, mpsc};
use tokio::time::sleep;

use super::dialer::Dialer;
use super::frame::Frame;
use super::local::InProcessRequest;
use super::outbox::Outbox;
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::{Chain, Credential};
use quorate_protocol::ids::NodeId;
use quorate_protocol::node::{Core, NodeStatus};
use quorate_protocol::runtime::{
    Answer, Caller, Envelope, Link, MAX_MESSAGE_BYTES, Network, Output, Refusal, Responder, TICK,
    Ticket,
};

/// The connection number on the tickets of in-process requests.
const IN_PROCESS: u64 = u64::MAX;
/// How often the open connections' certificates are checked again.
const TICKS_PER_SWEEP: u32 = 10;

/// The owner of a running node's [`Core`].
pub(crate) struct Driver {
    dialer: Arc<Dialer>,
    /// The node as a caller. Its catalog is kept in step with the core's.
    link: Link,
    commit_is_due: Notify,
    state: Mutex<State>,
}

struct State {
    core: Core,
    /// Numbers connections and in-process requests. None is used twice, so a late answer cannot
    /// reach another caller.
    last_number: u64,
    connections: HashMap<u64, (Arc<Caller>, Arc<Outbox>)>,
    /// The in-process requests that await an answer.
    in_process: HashMap<u64, Responder>,
}

impl Driver {
    pub(crate) fn new(core: Core, dialer: Arc<Dialer>, link: Link) -> Arc<Self> {
        link.adopt(core.catalog());
        let state = Mutex::new(State {
            core,
            last_number: 0,
            connections: HashMap::new(),
            in_process: HashMap::new(),
        });
        let commit_is_due = Notify::new();
        Arc::new(Self {
            dialer,
            link,
            commit_is_due,
            state,
        })
    }

    /// Serves in-process `requests`, ticks and commits, for as long as the runtime lasts.
    pub(crate) async fn run(self: Arc<Self>, requests: mpsc::Receiver<InProcessRequest>) {
        tokio::spawn(Arc::clone(&self).receive(requests));
        tokio::spawn(Arc::clone(&self).tick_forever());
        loop {
            // Group commit: the runtime polls this task after all the connections that are ready,
            // so their requests share one sync.
            self.commit_is_due.notified().await;
            self.commit(&mut self.state.lock());
        }
    }

    /// Takes up the node's renewed certificate, for serving, calling and signing.
    pub(crate) fn renew(&self, credential: Arc<Credential>) -> quorate_engine::Result<()> {
        self.dialer.renew(&credential)?;
        self.link.renew(Arc::clone(&credential));
        self.state.lock().core.step().credential = credential;
        Ok(())
    }

    /// A certificate that an administrator has sent, and that is not yet in the node's folder.
    pub(crate) fn take_renewal(&self) -> Option<Chain> {
        self.state.lock().core.take_renewal()
    }

    /// The node's catalog and status. It is no request, so it works with an expired certificate.
    pub(crate) fn status(&self) -> (Arc<Catalog>, NodeStatus) {
        let core = &mut self.state.lock().core;
        self.commit_is_due.notify_one();
        (core.catalog(), core.status())
    }

    /// Commits what is pending, lazy writes included, before a clean stop.
    pub(crate) fn finish(&self) {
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
        catch_panic(&mut state.core, step);
        if state.core.group_is_full() {
            self.commit(&mut state);
        } else {
            self.commit_is_due.notify_one();
        }
    }

    fn commit(&self, state: &mut State) {
        let Some(outputs) = catch_panic(&mut state.core, Core::commit) else {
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

    async fn receive(self: Arc<Self>, mut requests: mpsc::Receiver<InProcessRequest>) {
        while let Some(sent) = requests.recv().await {
            let ticket = sent.responder.map_or(Ticket::NONE, |responder| {
                let mut state = self.state.lock();
                let request = state.next_number();
                state.in_process.insert(request, responder);
                Ticket {
                    connection: IN_PROCESS,
                    request,
                }
            });
            self.handle(&sent.caller, ticket, sent.envelope);
        }
    }

    async fn tick_forever(self: Arc<Self>) {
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

    /// Registers a connection, and returns the number for its tickets.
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
        self.last_number += 1;
        self.last_number
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) {
        if ticket.connection == IN_PROCESS {
            if let Some(responder) = self.in_process.remove(&ticket.request) {
                responder.respond(answer);
            }
        } else if let Some((_, outbox)) = self.connections.get(&ticket.connection) {
            // The caller would close the connection on a longer frame, and lose its other answers.
            let answer = match answer {
                Ok(reply) if reply.len() > MAX_MESSAGE_BYTES => Err(Refusal::Lost),
                answer => answer,
            };
            outbox.push(Frame::Answer(ticket.request, answer));
        }
    }

    /// Forgets abandoned in-process requests, and closes the connections of callers that have been
    /// revoked or removed, or whose certificates have expired.
    fn sweep(&mut self) {
        self.in_process
            .retain(|_, responder| !responder.is_abandoned());
        self.connections.retain(|_, (caller, outbox)| {
            let refused = recognise(&self.core, caller).err();
            refused
                .map(|why| outbox.push(Frame::Goodbye(why)))
                .is_none()
        });
    }
}

/// Lets in a node that this node's catalog does not yet list, since the catalog may be behind.
/// That is safe, because the core checks the caller again on each request.
fn recognise(core: &Core, caller: &Caller) -> Result<Option<NodeId>, Refusal> {
    match core.recognise(caller) {
        Err(error) if error.kind() == ErrorKind::Unavailable => Ok(None),
        outcome => Ok(outcome?),
    }
}

/// Turns a panic into a failed group commit, so that a bug which one request triggers does not take
/// down the node, or the program that embeds it.
fn catch_panic<T>(core: &mut Core, step: impl FnOnce(&mut Core) -> T) -> Option<T> {
    let outcome = catch_unwind(AssertUnwindSafe(|| step(core)));
    if outcome.is_err() {
        core.abandon_group(Refusal::Storage("met an internal error".into()));
    }
    outcome.ok()
}
