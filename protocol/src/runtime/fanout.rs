//! One exchange with several nodes: ask them, then take their replies as they come.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::BoxFuture;
use quorate_engine::Result;
use serde::de::DeserializeOwned;

use super::network::Mailbox;
use super::{Envelope, Message, Operation, Refusal, Request, Responder};
use crate::codec::{decode, encode};
use crate::ids::{Epoch, NodeId};

/// A fanout allows one more microsecond for each so many bytes that it sends.
const BYTES_PER_MICROSECOND: u64 = 10;

/// Each request is answered at most once. Dropping the fanout does not recall its requests.
pub struct Fanout<'a, R> {
    operation: &'a Operation,
    epochs: (Epoch, Epoch),
    mailbox: Arc<Mailbox>,
    awaited: Vec<NodeId>,
    may_have_acted: bool,
    gives_up_at: Duration,
    reply: PhantomData<fn() -> R>,
}

impl Operation {
    /// Starts an exchange in which nodes reply with an `R`.
    pub fn fanout<R: DeserializeOwned>(&self) -> Fanout<'_, R> {
        Fanout::new(self)
    }

    /// Asks one node, once.
    pub async fn call<Q: Request<Message: Message>>(
        &self,
        node: NodeId,
        request: Q,
    ) -> Result<Q::Reply> {
        self.call_allowing(node, request, Duration::ZERO).await
    }

    /// Like [`call`](Self::call), but waits at least `timeout`, for a reply that is large or slow.
    pub async fn call_allowing<Q: Request<Message: Message>>(
        &self,
        node: NodeId,
        request: Q,
        timeout: Duration,
    ) -> Result<Q::Reply> {
        let mut fanout = self.fanout();
        fanout.send(node, request);
        fanout.wait_at_least(timeout);
        let reply = fanout.next().await.map(|(_, reply)| reply);
        reply.ok_or_else(|| self.unavailable())
    }

    /// Asks one node until it replies, or the operation fails.
    pub async fn call_until_answered<Q: Request<Message: Message> + Clone>(
        &self,
        node: NodeId,
        request: Q,
    ) -> Result<Q::Reply> {
        loop {
            if let Ok(reply) = self.call(node, request.clone()).await {
                return Ok(reply);
            }
            self.retry().await?;
        }
    }

    /// Sends `request` to each of `nodes` as a one-way message, which may be lost.
    pub fn notify_all<Q: Request<Message: Message>>(
        &self,
        nodes: impl IntoIterator<Item = NodeId>,
        request: Q,
    ) {
        let envelope = envelope(request, self.epochs());
        for node in nodes {
            self.link().network().send(node, envelope.clone(), None);
        }
    }
}

impl<'a, R: DeserializeOwned> Fanout<'a, R> {
    fn new(operation: &'a Operation) -> Self {
        Self {
            operation,
            epochs: operation.epochs(),
            mailbox: Arc::default(),
            awaited: Vec::new(),
            may_have_acted: false,
            gives_up_at: Duration::ZERO,
            reply: PhantomData,
        }
    }

    /// Sends `request` to one more node.
    pub fn send<Q: Request<Reply = R, Message: Message>>(&mut self, node: NodeId, request: Q) {
        self.send_all([node], request);
    }

    /// Sends `request`, which is encoded once, to each of `nodes`.
    pub fn send_all<Q: Request<Reply = R, Message: Message>>(
        &mut self,
        nodes: impl IntoIterator<Item = NodeId>,
        request: Q,
    ) {
        let envelope = envelope(request, self.epochs);
        let transfer = Duration::from_micros(envelope.body.len() as u64 / BYTES_PER_MICROSECOND);
        self.wait_at_least(self.operation.fanout_timeout());
        for node in nodes {
            self.awaited.push(node);
            self.gives_up_at += transfer;
            let responder = Responder::new(node, &self.mailbox);
            let network = self.operation.link().network();
            network.send(node, envelope.clone(), Some(responder));
        }
    }

    /// Extends the fanout's timeout, for a reply that is large or that a node holds back.
    pub fn wait_at_least(&mut self, timeout: Duration) {
        let uptime = self.operation.link().clock().uptime;
        self.gives_up_at = self.gives_up_at.max(uptime + timeout);
    }

    /// The nodes that were asked and have not answered.
    pub fn awaited(&self) -> &[NodeId] {
        &self.awaited
    }

    /// Whether any node may have acted on a request of this fanout, or may yet.
    pub fn may_have_acted(&self) -> bool {
        self.may_have_acted || !self.awaited.is_empty()
    }

    /// The next reply, or `None` once every node has replied, refused or taken too long.
    pub async fn next(&mut self) -> Option<(NodeId, R)> {
        loop {
            if let (node, Ok(reply)) = self.next_answer().await? {
                return Some((node, reply));
            }
        }
    }

    /// Like [`next`](Self::next) but with refusals, so that a hopeless fanout can end early.
    pub async fn next_answer(&mut self) -> Option<(NodeId, Result<R, Refusal>)> {
        let answer = self.answer_before(self.gives_up_at).await;
        if answer.is_none() && !self.awaited.is_empty() {
            self.may_have_acted = true;
            self.operation.timed_out();
            for node in self.awaited.drain(..) {
                self.operation.blame(node, Refusal::Lost);
            }
        }
        answer
    }

    /// The next answer if one comes within `wait`. The fanout goes on, and can ask further nodes.
    pub async fn answer_within(&mut self, wait: Duration) -> Option<(NodeId, Result<R, Refusal>)> {
        let uptime = self.operation.link().clock().uptime;
        self.answer_before(uptime + wait).await
    }

    async fn answer_before(&mut self, uptime: Duration) -> Option<(NodeId, Result<R, Refusal>)> {
        let uptime = uptime.min(self.operation.deadline());
        let network = self.operation.link().network();
        let mut timer: Option<BoxFuture<()>> = None;
        while !self.awaited.is_empty() {
            let (node, answer) = poll_fn(|context| match self.mailbox.poll(context) {
                Poll::Ready(answer) => Poll::Ready(Some(answer)),
                Poll::Pending => {
                    let timer = timer.get_or_insert_with(|| network.sleep_until(uptime));
                    timer.as_mut().poll(context).map(|()| None)
                }
            })
            .await?;
            // A node that was given up on may still answer.
            let Some(index) = self.awaited.iter().position(|&awaited| awaited == node) else {
                continue;
            };
            self.awaited.remove(index);
            let answer = answer.and_then(|body| decode(&body).map_err(|_| Refusal::Lost));
            self.may_have_acted |= answer.as_ref().err().is_none_or(Refusal::may_have_acted);
            match &answer {
                Ok(_) => self.operation.heard_from(node),
                Err(refusal) => self.operation.blame(node, refusal.clone()),
            }
            return Some((node, answer));
        }
        None
    }
}

fn envelope<Q: Request<Message: Message>>(
    request: Q,
    (epoch, keyspace_epoch): (Epoch, Epoch),
) -> Envelope {
    Envelope {
        service: Q::Message::SERVICE,
        epoch,
        keyspace_epoch,
        body: encode(&request.into_message()),
    }
}

impl<R> Drop for Fanout<'_, R> {
    fn drop(&mut self) {
        self.mailbox.close();
    }
}
