//! The workloads, which are the same for both systems. Every caller waits for each answer before it
//! asks again, and no two write the same key.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::processes::Processes;
use super::{Client, Row};
use crate::report::Unit;
use crate::timing::Timing;
use crate::{Result, data};

const WARM_UP: Duration = Duration::from_millis(500);
/// How many keys each caller reads, or transacts on.
const KEYS_PER_CALLER: u64 = 32;
/// While nodes are killed, a caller gives up on a request after this long, and asks again.
const RETRY_AFTER: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    /// Each write is to a new key.
    Put,
    Get,
    Transact,
    /// Each node is killed and restarted in turn. The figure is the longest that a write took.
    PutThroughKills,
}

/// What to add to the row's name, and the figure.
pub type Figure = (&'static str, Unit, f64);

struct Caller<C> {
    client: C,
    work: Work,
    value_bytes: usize,
    index: u64,
    callers: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    WarmUp,
    Timed,
    Over,
}

pub async fn run(
    row: &Row,
    phase: Duration,
    client: &impl Client,
    processes: &mut Processes,
) -> Result<Vec<Figure>> {
    let &Row {
        work,
        value_bytes,
        callers,
        ..
    } = row;
    let caller = |index| Caller {
        client: client.clone(),
        work,
        value_bytes,
        index,
        callers,
    };
    until_it_works(Duration::from_secs(3), async || {
        client.put(data::key(u64::MAX), vec![0]).await
    })
    .await?;
    if work == Work::Get {
        try_join_all((0..callers).map(async |index| caller(index).fill().await)).await?;
    }

    let stage = Rc::new(Cell::new(Stage::WarmUp));
    let running: Vec<_> = (0..callers)
        .map(|index| spawn_local(caller(index).call(stage.clone())))
        .collect();
    sleep(WARM_UP).await;
    stage.set(Stage::Timed);
    let start = Instant::now();
    match work {
        Work::PutThroughKills => kill_each(processes, phase).await?,
        _ => sleep(phase).await,
    }
    stage.set(Stage::Over);
    let mut timing = Timing {
        elapsed: start.elapsed(),
        ..Timing::default()
    };
    for caller in running {
        timing.merge(caller.await??);
    }

    if work == Work::PutThroughKills {
        return Ok(vec![("", Unit::Milliseconds, timing.latency_ms(1.0))]);
    }
    let main = match callers {
        1 => ("", Unit::Milliseconds, timing.latency_ms(0.5)),
        _ => ("", Unit::PerSecond, timing.per_second()),
    };
    let p99 = ("_p99", Unit::Milliseconds, timing.latency_ms(0.99));
    Ok(vec![
        main,
        p99,
        ("_memory", Unit::Mebibytes, processes.peak_memory_mib()?),
    ])
}

async fn kill_each(processes: &mut Processes, phase: Duration) -> Result {
    for index in 0..processes.count() {
        processes.kill(index)?;
        sleep(phase).await;
        processes.restart(index)?;
        sleep(phase).await;
    }
    Ok(())
}

impl<C: Client> Caller<C> {
    /// The number of this caller's key at `place`.
    fn number(&self, place: u64) -> u64 {
        place * self.callers + self.index
    }

    async fn fill(&self) -> Result {
        for place in 0..KEYS_PER_CALLER {
            self.put(self.number(place)).await?;
        }
        Ok(())
    }

    async fn call(self, stage: Rc<Cell<Stage>>) -> Result<Timing> {
        let (mut timing, mut steps) = (Timing::default(), 0);
        while stage.get() != Stage::Over {
            let start = Instant::now();
            self.step(steps).await?;
            steps += 1;
            timing.operations += u64::from(stage.get() == Stage::Timed);
            if stage.get() != Stage::WarmUp {
                timing.latencies.push(start.elapsed());
            }
        }
        if matches!(self.work, Work::Put | Work::PutThroughKills) {
            for place in [0, steps / 2, steps.saturating_sub(1)] {
                until_it_works(Duration::from_secs(10), async || {
                    self.get(self.number(place)).await
                })
                .await?;
            }
        }
        Ok(timing)
    }

    async fn step(&self, step: u64) -> Result {
        match self.work {
            Work::Put => self.put(self.number(step)).await,
            Work::PutThroughKills => {
                until_it_works(RETRY_AFTER, async || self.put(self.number(step)).await).await
            }
            Work::Get => {
                self.get(data::scatter(self.number(step)) % (self.callers * KEYS_PER_CALLER))
                    .await
            }
            Work::Transact => {
                self.transact(
                    self.number(step % KEYS_PER_CALLER),
                    (step / KEYS_PER_CALLER) as u32,
                )
                .await
            }
        }
    }

    async fn put(&self, number: u64) -> Result {
        self.client
            .put(data::key(number), data::value(self.value_bytes, number, 0))
            .await
    }

    async fn get(&self, number: u64) -> Result {
        let found = self.client.get(data::key(number)).await?;
        data::check_generation(
            found.as_ref().map(AsRef::as_ref),
            self.value_bytes,
            number,
            0,
        )
    }

    async fn transact(&self, number: u64, generation: u32) -> Result {
        let value = data::value(self.value_bytes, number, generation);
        let found = self.client.replace(data::key(number), value).await?;
        match (found.as_ref().map(AsRef::as_ref), generation.checked_sub(1)) {
            (None, None) => Ok(()),
            (Some(_), None) => {
                Err(format!("key {number} has a value that was never written").into())
            }
            (found, Some(previous)) => {
                data::check_generation(found, self.value_bytes, number, previous)
            }
        }
    }
}

/// Tries for half a minute, giving each attempt `patience`.
pub async fn until_it_works<T>(
    patience: Duration,
    attempt: impl AsyncFn() -> Result<T>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match timeout(patience, attempt())
            .await
            .unwrap_or_else(|late| Err(late.into()))
        {
            Err(_) if start.elapsed() < Duration::from_secs(30) => {
                sleep(Duration::from_millis(5)).await
            }
            result => return result,
        }
    }
}
