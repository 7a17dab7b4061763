//! The seam between a client's protocol code and the world: messages, time and tasks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{Answer, Clock, Envelope, Refusal};
use crate::catalog::Catalog;
use crate::ids::NodeId;

/// Implemented over TLS connections by `net`, and from a seed by the simulator.
pub trait Network: Send + Sync {
    /// Sends a request. Without a responder it is a one-way message.
    fn send(&self, to: NodeId, envelope: Envelope, responder: Option<Responder>);

    /// Tells where the members are now.
    fn learn(&self, catalog: &Catalog);

    /// This machine's clocks.
    fn clock(&self) -> Clock;

    /// Ends once the clock's uptime has reached `uptime`.
    fn sleep_until(&self, uptime: Duration) -> BoxFuture<'static, ()>;

    /// Runs a task that nobody waits for. It ends with its process.
    fn spawn(&self, task: BoxFuture<'static, ()>);
}

/// Takes one node's answer back to the fanout that asked. If it is dropped, the answer is `Lost`.
pub struct Responder {
    node: NodeId,
    mailbox: Option<Arc<Mailbox>>,
}

impl Responder {
    pub(super) fn new(node: NodeId, mailbox: &Arc<Mailbox>) -> Self {
        let mailbox = Some(Arc::clone(mailbox));
        Self { node, mailbox }
    }

    /// Passes on the node's answer. A lying node could claim `Unreachable` after it has acted, so
    /// that becomes `Lost`.
    pub fn respond(mut self, answer: Answer) {
        self.deliver(match answer {
            Err(Refusal::Unreachable(_)) => Err(Refusal::Lost),
            answer => answer,
        });
    }

    /// Reports that the request was never sent.
    pub fn refuse(mut self, why: Refusal) {
        self.deliver(Err(why));
    }

    /// Whether the fanout has ended, so that the answer would go unread.
    pub fn is_abandoned(&self) -> bool {
        self.mailbox
            .as_ref()
            .is_none_or(|mailbox| mailbox.0.lock().closed)
    }

    fn deliver(&mut self, answer: Answer) {
        let Some(mailbox) = self.mailbox.take() else {
            return;
        };
        let mut state = mailbox.0.lock();
        if !state.closed {
            state.answers.push_back((self.node, answer));
        }
        let waker = state.waker.take();
        drop(state);
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.deliver(Err(Refusal::Lost));
    }
}

/// The answers that one fanout has received and not yet read.
#[derive(Default)]
pub(super) struct Mailbox(Mutex<MailboxState>);

#[derive(Default)]
struct MailboxState {
    answers: VecDeque<(NodeId, Answer)>,
    waker: Option<Waker>,
    closed: bool,
}

impl Mailbox {
    pub(super) fn poll(&self, context: &Context) -> Poll<(NodeId, Answer)> {
        let mut state = self.0.lock();
        match state.answers.pop_front() {
            Some(answer) => Poll::Ready(answer),
            None => {
                state.waker = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }

    pub(super) fn close(&self) {
        let mut state = self.0.lock();
        state.closed = true;
        state.answers.clear();
        state.waker = None;
    }
}
