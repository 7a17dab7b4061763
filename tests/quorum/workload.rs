//! Clients that make every kind of call at random, record what they see, and die without warning.

use std::cell::{Cell, RefCell};
use std::ops::Bound;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};
use quorate_protocol::quorum::{Handle, Transaction};
use quorate_protocol::runtime::{Link, Span, Swap, Writes};
use quorate_simulator::check::{Registers, TransactionCall, Transactions, Violation};
use quorate_simulator::{Client, Task};
use rand::RngExt;

use crate::world::{SECOND, World, bytes};

const REGISTERS: [&str; 3] = ["r0", "r1", "r2"];
const LISTS: [&str; 4] = ["t0", "t1", "t2", "t3"];
/// Only atomic batches write these, so they are always equal.
const TWINS: [&str; 2] = ["u0", "u1"];
const CLIENTS: usize = 4;

#[derive(Default)]
pub struct History {
    pub registers: Registers,
    pub transactions: Transactions,
    torn: RefCell<Option<String>>,
    values: Cell<usize>,
    /// The longest pause between a client's calls.
    pause: Cell<Duration>,
    is_over: Cell<bool>,
}

pub struct Workload {
    pub history: Rc<History>,
    clients: Vec<(Client, [Task<()>; 2])>,
}

impl Workload {
    pub fn start(world: &mut World) -> Self {
        let history = Rc::<History>::default();
        let clients = (0..CLIENTS)
            .map(|_| start_client(world, &history))
            .collect();
        Self { history, clients }
    }

    /// Lets each client make about `calls` calls in `duration`. Some are killed and replaced.
    pub fn run(&mut self, world: &mut World, duration: Duration, calls: u32) {
        self.history.pause.set(4 * duration / calls);
        let end = world.elapsed() + duration;
        while world.elapsed() < end {
            let pause = duration.mul_f64(world.random().random_range(0.0..0.5));
            world.run_for(pause);
            let (client, _) = self
                .clients
                .swap_remove(world.random().random_range(0..CLIENTS));
            world.kill(&client);
            self.clients.push(start_client(world, &self.history));
        }
    }

    /// Makes every kind of call once more, and checks the history. The inner result tells whether
    /// those last calls succeeded.
    pub fn finish(self, world: &mut World) -> Result<(Rc<History>, Result<()>), Violation> {
        self.history.is_over.set(true);
        world.join(self.clients.into_iter().flat_map(|(_, tasks)| tasks));
        let (client, handle) = world.new_client();
        let history = Rc::clone(&self.history);
        let caller = Caller {
            link: client.link,
            handle,
            history,
        };
        let outcome = world.run(async {
            caller.scan().await?;
            caller
                .despite_the_dead(async || caller.read_twins().await)
                .await?;
            let register = REGISTERS[caller.below(3)];
            caller.put(register).await?;
            caller.get(register).await?;
            caller
                .despite_the_dead(async || caller.transact(&LISTS, &LISTS[..1], true).await)
                .await
        });
        let history = self.history;
        history.registers.check()?;
        history.transactions.check_strict_serializable()?;
        history
            .torn
            .take()
            .map_or(Ok(()), |why| Err(Violation(why)))?;
        Ok((history, outcome))
    }
}

/// Two tasks share each handle, so that their calls share messages.
fn start_client(world: &mut World, history: &Rc<History>) -> (Client, [Task<()>; 2]) {
    let (client, handle) = world.new_client();
    if world.random().random_bool(0.2) {
        let skew = SECOND * world.random().random_range(0..7200);
        let reading = world.now() - 3600 * SECOND + skew;
        world.set_clock(&client, reading);
    }
    let timeout =
        [SECOND / 4, 2 * SECOND, 2 * SECOND, 20 * SECOND][world.random().random_range(0..4)];
    let handle = handle.with_timeout(timeout);
    let tasks = [(); 2].map(|()| {
        let (link, handle, history) = (client.link.clone(), handle.clone(), Rc::clone(history));
        world.spawn(
            &client,
            Caller {
                link,
                handle,
                history,
            }
            .run(),
        )
    });
    (client, tasks)
}

struct Caller {
    link: Link,
    handle: Handle,
    history: Rc<History>,
}

impl Caller {
    async fn run(self) {
        while !self.history.is_over.get() {
            let (register, list) = (REGISTERS[self.below(3)], self.below(4));
            let lists = [LISTS[list], LISTS[(list + 1 + self.below(3)) % 4]];
            // Failures are in the history.
            let _ = match self.below(16) {
                0..=2 => self.get(register).await.map(drop),
                3..=5 => self.put(register).await,
                6 | 7 => self.swap(register).await,
                8 => self.scan().await,
                9 => self.write_many(self.below(2) == 0).await,
                10 => self.read_twins().await,
                11..=13 => self.transact(&lists, &lists[..self.below(3)], false).await,
                14 => self.transact(&LISTS, &lists[..self.below(2)], true).await,
                _ => self.swap_in_transaction(register).await,
            };
            let share = self.link.random(|random| random.random_range(0.0..1.0));
            self.link
                .sleep(self.history.pause.get().mul_f64(share))
                .await;
        }
    }

    /// A transaction without rivals can still lose to one that commits after its client's death.
    async fn despite_the_dead(&self, transaction: impl AsyncFn() -> Result<()>) -> Result<()> {
        for _ in 0..3 {
            match transaction().await {
                Err(error) if error.kind() == ErrorKind::Conflict => self.link.sleep(SECOND).await,
                outcome => return outcome,
            }
        }
        transaction().await
    }

    fn below(&self, bound: usize) -> usize {
        self.link.random(|random| random.random_range(0..bound))
    }

    /// A delete, or a value that no other call writes. Some are too long to be stored inline.
    fn fresh(&self) -> Option<Bytes> {
        let number = self.history.values.replace(self.history.values.get() + 1);
        let repeats = [0, 1, 7, 500][self.below(4)];
        (repeats > 0).then(|| bytes(format!("v{number};").repeat(repeats)))
    }

    async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        let call = self.history.registers.get(key);
        let value = self.handle.get(bytes(key)).await?;
        call.saw(value.as_deref());
        Ok(value)
    }

    async fn put(&self, key: &str) -> Result<()> {
        let value = self.fresh();
        let call = self.history.registers.put(key, value.as_deref());
        let outcome = self.handle.put(bytes(key), value).await;
        match &outcome {
            Ok(()) => call.done(),
            Err(error) => call.failed(error),
        }
        outcome
    }

    async fn swap(&self, key: &str) -> Result<()> {
        let (expected, new) = (self.get(key).await?, self.fresh());
        let call =
            self.history
                .registers
                .compare_and_swap(key, expected.as_deref(), new.as_deref());
        match self
            .handle
            .compare_and_swap(bytes(key), expected, new)
            .await
        {
            Ok(Swap::Done) => call.done(),
            Ok(Swap::Mismatch(value)) => call.saw(value.as_deref()),
            Err(error) => call.failed(&error),
        }
        Ok(())
    }

    /// Reads the key through a span, where the other calls put it in the read set by name.
    async fn swap_in_transaction(&self, key: &str) -> Result<()> {
        let mut transaction = self.handle.begin();
        let rows = self
            .read_span(&mut transaction, span_of(&[key], false))
            .await?;
        let (expected, new) = (value_at(&rows, key), self.fresh());
        let call = self
            .history
            .registers
            .compare_and_swap(key, expected, new.as_deref());
        transaction.put(bytes(key), new);
        match transaction.commit().await {
            Ok(()) => call.done(),
            Err(error) => call.failed(&error),
        }
        Ok(())
    }

    async fn scan(&self) -> Result<()> {
        let calls = REGISTERS.map(|key| (key, self.history.registers.get(key)));
        let (mut rows, mut rest) = (Vec::new(), Some(span_of(&REGISTERS, self.below(2) == 0)));
        while let Some(span) = rest {
            let page = self.handle.scan(span, 1 + self.below(4)).await?;
            rows.extend(page.rows);
            rest = page.rest;
        }
        calls
            .into_iter()
            .for_each(|(key, call)| call.saw(value_at(&rows, key)));
        Ok(())
    }

    async fn write_many(&self, atomically: bool) -> Result<()> {
        let keys = &REGISTERS[self.below(2)..];
        let mut writes: Writes = keys.iter().map(|key| (bytes(key), self.fresh())).collect();
        let registers = &self.history.registers;
        let calls: Vec<_> = writes
            .iter()
            .map(|(key, value)| registers.put(key, value.as_deref()))
            .collect();
        let outcome = if atomically {
            let twin = self.fresh();
            writes.extend(TWINS.map(|key| (bytes(key), twin.clone())));
            self.handle.apply_batch(writes).await
        } else {
            self.handle.load(writes).await
        };
        for call in calls {
            match &outcome {
                Ok(()) => call.done(),
                Err(error) => call.failed(error),
            }
        }
        outcome
    }

    async fn read_twins(&self) -> Result<()> {
        let mut transaction = self.handle.begin();
        let one = transaction.get(bytes(TWINS[0])).await?;
        let other = transaction.get(bytes(TWINS[1])).await?;
        transaction.commit().await?;
        if one != other {
            self.history
                .torn
                .replace(Some(format!("a batch was torn: {one:?} and {other:?}")));
        }
        Ok(())
    }

    async fn transact(&self, reads: &[&str], appends: &[&str], by_scan: bool) -> Result<()> {
        let (call, mut transaction) = (self.history.transactions.begin(), self.handle.begin());
        let mut outcome = self
            .append(&call, &mut transaction, reads, appends, by_scan)
            .await;
        if outcome.is_ok() {
            outcome = transaction.commit().await;
        }
        match &outcome {
            Ok(()) => call.committed(),
            Err(error) => call.failed(error),
        }
        outcome
    }

    async fn append(
        &self,
        call: &TransactionCall,
        transaction: &mut Transaction,
        reads: &[&str],
        appends: &[&str],
        by_scan: bool,
    ) -> Result<()> {
        let mut rows = Vec::new();
        if by_scan {
            rows = self
                .read_span(transaction, span_of(reads, self.below(2) == 0))
                .await?;
        }
        for key in reads.iter().filter(|_| !by_scan) {
            rows.extend(
                transaction
                    .get(bytes(key))
                    .await?
                    .map(|value| (bytes(key), value)),
            );
        }
        for key in reads {
            if appends.contains(key) {
                transaction.put(
                    bytes(key),
                    Some(call.append(key, value_at(&rows, key)).into()),
                );
            } else {
                call.read(key, value_at(&rows, key));
            }
        }
        Ok(())
    }

    async fn read_span(
        &self,
        transaction: &mut Transaction,
        span: Span,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        let (mut rows, mut rest) = (Vec::new(), Some(span));
        while let Some(span) = rest {
            let page = transaction.scan(span, 2 + self.below(4)).await?;
            rows.extend(page.rows);
            rest = page.rest;
        }
        Ok(rows)
    }
}

fn span_of(keys: &[&str], reverse: bool) -> Span {
    Span {
        start: Bound::Included(bytes(keys[0])),
        end: Bound::Included(bytes(keys[keys.len() - 1])),
        reverse,
    }
}

fn value_at<'a>(rows: &'a [(Bytes, Bytes)], key: &str) -> Option<&'a [u8]> {
    rows.iter()
        .find(|(other, _)| other == key)
        .map(|(_, value)| &value[..])
}
