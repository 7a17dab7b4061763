//! Runs a node's servers, and keeps the rule that no message outruns the writes behind it.
//!
//! Messages come out of [`Core::commit`] alone, after the group's batch is durable. When storage
//! fails, the group is dropped and the servers are opened again, so memory never runs ahead of disk.

use std::mem;
use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Keyspace, Result};
use rand::SeedableRng;

use super::release::{Release, check_caller, refusal_for};
use super::tables::{TablesVersion, save_catalog, stored_catalog};
use super::{NodeRequest, NodeStatus, OpenServers, Servers};
use crate::catalog::{Catalog, FeatureLevel};
use crate::codec::decode;
use crate::identity::{Chain, Credential, Role};
use crate::ids::NodeId;
use crate::runtime::{
    Call, Caller, Clock, Envelope, Output, Random, Refusal, Report, Server, Service, Severity,
    ShareFiles, Step, Storage, Ticket,
};
use crate::voting;

/// The services that a rolled-back node must not serve: it has forgotten what it acknowledged.
const NEED_WHOLE_STATE: [Service; 3] = [Service::Quorum, Service::Counter, Service::Causal];

/// A group this large is committed before it takes more requests.
const MAX_GROUP_BYTES: usize = 16 << 20;
const MAX_GROUP_REQUESTS: usize = 4096;

/// What a node is made of.
pub struct Setup {
    /// Its number in the catalog.
    pub id: NodeId,
    /// Its certificate and key.
    pub credential: Arc<Credential>,
    /// The catalog to start from, until the node has stored one.
    pub first_catalog: Arc<Catalog>,
    /// See [`Step::tolerance`].
    pub tolerance: Option<usize>,
    /// The keyspace that holds all its tables.
    pub disk: Keyspace,
    /// Where it keeps shares of keys.
    pub shares: Box<dyn ShareFiles>,
    /// Seeds every random choice that its servers make.
    pub seed: [u8; 32],
    /// [`open_servers`](super::open_servers), except in tests.
    pub open_servers: OpenServers,
}

/// Messages whose writes are on disk.
#[must_use]
pub struct Durable(Vec<Output>);

impl IntoIterator for Durable {
    type Item = Output;
    type IntoIter = std::vec::IntoIter<Output>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// A running member. A driver feeds it requests and ticks, and then commits them as one group.
pub struct Core {
    step: Step,
    servers: Servers,
    open_servers: OpenServers,
    first_catalog: Arc<Catalog>,
    /// The catalog that the servers have been told of.
    announced: Arc<Catalog>,
    tables_version: TablesVersion,
    /// The level that the cluster has gone to, if this release does not support it.
    unsupported_level: Option<FeatureLevel>,
    group: Group,
    /// Why the servers are closed, if they are.
    closed: Option<Refusal>,
    /// Why the disk takes no writes, if it does not. Reads are served meanwhile.
    unwritable: Option<Refusal>,
    /// Whether the node has been shown that its folder is an older copy.
    is_rolled_back: bool,
    renewal: Option<Chain>,
}

#[derive(Default)]
struct Group {
    tickets: Vec<Ticket>,
    reply_bytes: usize,
    ticked: bool,
    failure: Option<Refusal>,
}

impl Core {
    /// Opens the servers from disk.
    pub fn open(setup: Setup, clock: Clock) -> Result<Self> {
        let mut storage = Storage::new(setup.disk);
        let tables_version = TablesVersion::open(&mut storage, &setup.first_catalog)?;
        let step = Step {
            id: setup.id,
            credential: setup.credential,
            tolerance: setup.tolerance,
            clock,
            random: Random::from_seed(setup.seed),
            storage,
            shares: setup.shares,
            catalog: Arc::clone(&setup.first_catalog),
            stored_level: FeatureLevel::FIRST,
            outputs: Vec::new(),
        };
        let mut core = Self {
            step,
            servers: Servers::new(),
            open_servers: setup.open_servers,
            announced: Arc::clone(&setup.first_catalog),
            first_catalog: setup.first_catalog,
            tables_version,
            unsupported_level: None,
            group: Group::default(),
            closed: None,
            unwritable: None,
            is_rolled_back: false,
            renewal: None,
        };
        core.open_from_disk().map_err(|refusal| {
            let kind = match refusal {
                Refusal::Damaged(_) => ErrorKind::Damaged,
                Refusal::Storage(_) => ErrorKind::Io,
                _ => ErrorKind::Invalid,
            };
            Error::new(kind, format!("the node cannot start: {refusal}"))
        })?;
        Ok(core)
    }

    /// The node's catalog. Between a commit and the next step, it is the one on disk.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.step.catalog()
    }

    /// The servers' view of the node, for renewing its credential and for tests.
    pub fn step(&mut self) -> &mut Step {
        &mut self.step
    }

    /// Serves one request as part of the present group. Its answer comes out of a commit.
    pub fn handle(
        &mut self,
        clock: Clock,
        caller: &Arc<Caller>,
        ticket: Ticket,
        request: Envelope,
    ) {
        self.step.clock = clock;
        self.group.tickets.push(ticket);
        let replied = self.step.outputs.len();
        if let Err(refusal) = self.serve(caller, ticket, request) {
            let refusal = refusal_for(caller, &self.step.catalog, refusal);
            self.step.refuse(ticket, refusal);
        }
        for output in &self.step.outputs[replied..] {
            if let Output::Reply(_, Ok(reply)) = output {
                self.group.reply_bytes += reply.len();
            }
        }
    }

    /// Runs every server's timers as part of the present group.
    pub fn tick(&mut self, clock: Clock) {
        self.step.clock = clock;
        self.group.ticked = true;
        self.for_each_server(|server, step| server.tick(step));
    }

    /// Whether the driver should commit before it hands over another request.
    pub fn group_is_full(&self) -> bool {
        self.step.storage.pending_bytes() + self.group.reply_bytes >= MAX_GROUP_BYTES
            || self.group.tickets.len() >= MAX_GROUP_REQUESTS
    }

    /// Makes the group's commit fail, as a storage failure would.
    pub fn abandon_group(&mut self, why: Refusal) {
        self.group.failure.get_or_insert(why);
    }

    /// Ends the group: makes its writes durable, then hands over its messages.
    pub fn commit(&mut self) -> Durable {
        self.for_each_server(|server, step| server.flush(step));
        (self.tables_version).raise(&mut self.step.storage, self.step.stored_level);
        let even_lazy = self.group.ticked || self.group_is_full();
        let group = mem::take(&mut self.group);
        let outcome = match (group.failure, &self.unwritable) {
            (Some(failure), _) => Err(failure),
            (None, Some(why)) if group.ticked || self.step.storage.must_commit() => {
                Err(why.clone())
            }
            (None, Some(_)) => Ok(()),
            (None, None) => self.step.storage.commit(even_lazy).map_err(Refusal::from),
        };
        let outputs = mem::take(&mut self.step.outputs);
        let Err(failure) = outcome else {
            if group.ticked && self.closed.is_some() && self.unsupported_level.is_none() {
                self.reopen();
            }
            return Durable(outputs);
        };
        if self.unwritable.is_none() {
            tracing::error!("dropped a group of writes: {failure}");
        }
        self.reopen();
        let refusal = Refusal::Storage(failure.to_string());
        let tickets = group.tickets.into_iter();
        let waiting = tickets.filter(|&ticket| ticket != Ticket::NONE);
        let refuse = |ticket| Output::Reply(ticket, Err(refusal.clone()));
        Durable(waiting.map(refuse).collect())
    }

    /// Whether this caller may be served at all, and which member it is.
    pub fn recognise(&self, caller: &Caller) -> Result<Option<NodeId>> {
        let (principal, catalog) = (&caller.principal, &self.step.catalog);
        principal.check_time(self.step.clock.now)?;
        catalog.check_admitted(principal)?;
        Ok(catalog.member_with_key(&principal.key))
    }

    fn serve(
        &mut self,
        caller: &Arc<Caller>,
        ticket: Ticket,
        request: Envelope,
    ) -> Result<(), Refusal> {
        let may_have_joined =
            caller.principal.role == Role::Node && request.epoch > self.step.catalog.epoch;
        let node = match self.recognise(caller) {
            Ok(node) => node,
            Err(_) if may_have_joined => return Err(Refusal::Behind),
            Err(error) => return Err(error.into()),
        };
        check_caller(caller, request.service, &self.step.catalog)?;
        if request.service == Service::Node {
            return self.serve_own(caller, ticket, decode(&request.body)?);
        }
        if let Some(why) = self.closed.as_ref().or(self.group.failure.as_ref()) {
            return Err(Refusal::NotReady(why.to_string()));
        }
        if self.is_rolled_back && NEED_WHOLE_STATE.contains(&request.service) {
            let why = "has lost part of its data, and must be replaced";
            return Err(Refusal::NotReady(why.into()));
        }
        let call = Call {
            service: request.service,
            caller: Arc::clone(caller),
            node,
            epoch: request.epoch,
            keyspace_epoch: request.keyspace_epoch,
            ticket,
        };
        let mut servers = self.servers.iter_mut();
        let (_, server) = servers
            .find(|(services, _)| services.contains(&call.service))
            .ok_or_else(|| Refusal::Invalid("the node has no such service".into()))?;
        let outcome = run(
            &mut **server,
            &mut self.step,
            &mut self.group,
            |server, step| server.handle(step, &call, &request.body),
        );
        self.announce_catalog();
        if voting::SERVICES.contains(&call.service) {
            self.is_rolled_back |= voting::has_lost_state(&self.step.storage).unwrap_or(false);
        }
        outcome
    }

    fn serve_own(
        &mut self,
        caller: &Caller,
        ticket: Ticket,
        request: NodeRequest,
    ) -> Result<(), Refusal> {
        match request {
            NodeRequest::GetStatus(request) => {
                let status = self.status();
                self.step.reply(ticket.expecting(&request), &status);
            }
            NodeRequest::Renew(request) => {
                let reply_to = ticket.expecting(&request);
                self.step
                    .catalog
                    .authorize_administrator(&caller.principal)?;
                let renewed = self.step.credential.renewed(request.0)?;
                renewed.principal.check_time(self.step.clock.now)?;
                // A repeated request must not undo a later renewal of the file.
                self.renewal = Some(renewed.chain).filter(|new| *new != self.step.credential.chain);
                self.step.reply(reply_to, &());
            }
            NodeRequest::GetRelease(request) => {
                self.step.reply(ticket.expecting(&request), &Release::THIS);
            }
        }
        Ok(())
    }

    /// A certificate that an administrator has sent, for the node's folder.
    pub fn take_renewal(&mut self) -> Option<Chain> {
        self.renewal.take()
    }

    /// Collects the servers' reports.
    pub fn status(&mut self) -> NodeStatus {
        let mut report = Report::default();
        if let Some(level) = self.unsupported_level {
            let advice = "restart it with a newer release";
            report.finding(Severity::Danger, stopped_by(level).to_string(), advice);
        } else if let Some(why) = self.closed.as_ref().or(self.unwritable.as_ref()) {
            let advice = "make room on its disk or repair it; if its data is damaged, replace it";
            let message = format!("cannot use its storage: {why}");
            report.finding(Severity::Danger, message, advice);
        }
        if self.tables_version.is_ahead_of(&self.step.catalog) {
            let message = "saw a proposal to raise the feature level, which has not been \
                           committed; members can no longer go back to an older release";
            let advice = "run the new release on every member, then `quorate cluster upgrade`";
            report.finding(Severity::Warning, message, advice);
        }
        self.for_each_server(|server, step| server.report(step, &mut report));
        NodeStatus {
            epoch: self.step.catalog.epoch,
            now: self.step.clock.now,
            certificate_ends: self.step.credential.principal.not_after,
            report,
        }
    }

    fn for_each_server(
        &mut self,
        mut event: impl FnMut(&mut dyn Server, &mut Step) -> Result<(), Refusal>,
    ) {
        for index in 0..self.servers.len() {
            if self.group.failure.is_some() {
                return;
            }
            let server = &mut *self.servers[index].1;
            if let Err(refusal) = run(server, &mut self.step, &mut self.group, &mut event) {
                tracing::debug!("background work failed: {refusal}");
            }
            self.announce_catalog();
        }
    }

    /// Stores a catalog that the last step installed, and tells every server.
    fn announce_catalog(&mut self) {
        if Arc::ptr_eq(&self.announced, &self.step.catalog) {
            return;
        }
        let new = self.step.catalog();
        if !new.level().is_supported() {
            // The step may have applied later changes by the wrong rules, so none of it is kept.
            self.unsupported_level = Some(new.level());
            return self.abandon_group(stopped_by(new.level()));
        }
        save_catalog(&mut self.step, &new);
        let old = mem::replace(&mut self.announced, new);
        debug_assert_eq!(
            old.cluster, self.announced.cluster,
            "a node keeps its cluster"
        );
        for (_, server) in &mut self.servers {
            if let Err(refusal) = server.catalog_changed(&mut self.step, &old) {
                self.group.failure.get_or_insert(refusal);
                return;
            }
        }
    }

    fn reopen(&mut self) {
        self.step.storage.discard();
        // A failed batch may yet turn out to be on disk. Once a later write has succeeded, the
        // engine has settled that, and what the servers read is final.
        let written = self.tables_version.commit(&mut self.step.storage);
        self.unwritable = written.err().map(Refusal::from);
        self.closed = self.open_from_disk().err();
        if self.closed.is_some() {
            self.step.storage.discard();
            self.step.outputs.clear();
        }
    }

    fn open_from_disk(&mut self) -> Result<(), Refusal> {
        self.servers.clear();
        self.step.catalog = Arc::clone(&self.announced);
        let stored = stored_catalog(&self.step.storage)?;
        self.announced = stored.unwrap_or_else(|| Arc::clone(&self.first_catalog));
        self.step.catalog = Arc::clone(&self.announced);
        if let Some(level) = self.unsupported_level {
            return Err(stopped_by(level));
        }
        self.is_rolled_back = voting::has_lost_state(&self.step.storage)?;
        self.servers = (self.open_servers)(&mut self.step)?;
        self.announce_catalog();
        Ok(())
    }
}

fn stopped_by(level: FeatureLevel) -> Refusal {
    Refusal::NotReady(format!(
        "has stopped, because its release {} does not support the cluster's feature level {level}",
        Release::THIS
    ))
}

/// Runs one step, and fails the group if storage failed the step halfway.
fn run(
    server: &mut dyn Server,
    step: &mut Step,
    group: &mut Group,
    event: impl FnOnce(&mut dyn Server, &mut Step) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let writes = step.storage.writes();
    let outcome = event(server, step);
    if let Err(failure @ (Refusal::Storage(_) | Refusal::Damaged(_))) = &outcome
        && !(server.survives_failed_reads() && step.storage.writes() == writes)
    {
        group.failure = Some(failure.clone());
    }
    outcome
}
