//! A linearizable read of some keys or of a page.
//!
//! Whatever had committed when the read began shows in its first quorum, as a row or as an intent.
//! The read therefore waits only for the versions that it saw there, and later writes cannot
//! starve it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use super::context::{Context, Memory, Replies};
use super::fetch::Wanted;
use super::judge::{Finding, Sight};
use super::resolve::{Ending, Resolver};
use crate::ids::KeyEpoch;
use crate::quorum::intent::Seen;
use crate::quorum::message::{PAGE_ROWS, Target, Undecided, View, Want};
use crate::quorum::version::Version;
use crate::runtime::Operation;
use crate::secrecy::Keyring;

const MAX_PAUSE: Duration = Duration::from_millis(50);

/// What a read found at one key that has a row.
pub struct Found {
    pub key: Bytes,
    pub seen: Seen,
    pub key_epoch: KeyEpoch,
    pub value: Option<Bytes>,
}

pub struct Reading {
    pub found: Vec<Found>,
    /// The last key covered, if the span has more.
    pub through: Option<Bytes>,
}

/// Reads versions and values, and decrypts.
pub async fn read(
    operation: &Operation,
    memory: &Arc<Memory>,
    keyring: &Keyring,
    target: &Target,
) -> Result<Reading> {
    let mut want = Want::Piece;
    loop {
        let Sight { findings, through } =
            look(operation, memory, target.clone(), want, None).await?;
        let context = Context::new(operation, memory)?;
        let mut wanted: Vec<_> = findings.iter().filter_map(Wanted::of).collect();
        context.fetch(&mut wanted).await;
        if wanted.iter().all(|wanted| wanted.value.is_some()) {
            let cipher = keyring.cipher(operation, &context.entry).await?;
            let mut values = wanted.into_iter().filter_map(|wanted| wanted.value);
            let open = |finding: Finding| {
                let row = finding.latest.row()?;
                let key_epoch = row
                    .content
                    .map(|content| content.key_epoch)
                    .unwrap_or_default();
                let sealed = row.content.and_then(|_| values.next());
                let value = sealed
                    .map(|sealed| cipher.open(&finding.key, key_epoch, sealed))
                    .transpose();
                let (key, seen) = (finding.key.clone(), row.seen());
                Some(value.map(|value| Found {
                    key,
                    seen,
                    key_epoch,
                    value,
                }))
            };
            match findings.into_iter().filter_map(open).collect::<Result<_>>() {
                // The key has changed since this attempt began.
                Err(error) if error.kind() == ErrorKind::Unavailable => {}
                found => {
                    return Ok(Reading {
                        found: found?,
                        through,
                    });
                }
            }
        }
        // The version was replaced before its pieces came. Take them with the versions next time.
        want = Want::Most;
        operation.retry().await?;
    }
}

/// Finds the newest committed version of each key. `dismissed` is an intent known not to matter.
pub async fn look(
    operation: &Operation,
    memory: &Arc<Memory>,
    mut target: Target,
    want: Want,
    dismissed: Option<Version>,
) -> Result<Sight> {
    let mut watch = Watch {
        relevant: None,
        met: BTreeSet::new(),
        dismissed: dismissed.into_iter().collect(),
    };
    let mut resolver = Resolver::default();
    let mut through = None;
    for pass in 0_u32.. {
        let context = Context::new(operation, memory)?;
        let views = if pass == 0 && want != Want::Most {
            context.glance(&target, want).await
        } else {
            let is_done = |views: &Replies<View>| {
                watch
                    .judge(&context, &target, views)
                    .findings
                    .iter()
                    .all(Finding::is_certain)
            };
            let about = watch.met.iter().copied().take(PAGE_ROWS).collect();
            context.survey(&target, want, about, is_done).await
        };
        let Some(views) = views else {
            operation.retry().await?;
            continue;
        };
        let Sight {
            findings,
            through: end,
        } = watch.judge(&context, &target, &views);
        through = end.or(through);
        if findings.iter().all(Finding::is_certain) {
            return Ok(Sight { findings, through });
        }
        if let (Target::Span { span, .. }, Some(end)) = (&mut target, &through) {
            *span = span.through(end.clone());
        }
        let mut rivals: Vec<_> = findings
            .into_iter()
            .flat_map(|finding| finding.rivals)
            .collect();
        rivals.sort_by_key(|rival| (rival.version, rival.age_ms));
        rivals.dedup();
        watch.note(&context, &views, &rivals);
        if pass == 0 {
            continue;
        }
        match resolver.help(&context, &rivals).await {
            Some((version, Some(ending))) => watch.ended(version, &ending),
            Some((_, None)) => operation.retry().await?,
            None if pass % 8 == 0 => operation.retry().await?,
            None => {
                context
                    .link()
                    .sleep(MAX_PAUSE.min(Duration::from_micros(250 << pass.min(16))))
                    .await
            }
        }
    }
    Err(operation.unavailable())
}

/// Which intents a read must see decided.
struct Watch {
    /// The versions in the first quorum of views. `None` before there was one.
    relevant: Option<BTreeSet<Version>>,
    /// Those that were rivals at some time. Later rounds ask every node about them.
    met: BTreeSet<Version>,
    dismissed: BTreeSet<Version>,
}

impl Watch {
    fn judge(&self, context: &Context, target: &Target, views: &Replies<View>) -> Sight {
        context.judge(target, views, |version| {
            !self.dismissed.contains(&version)
                && self
                    .relevant
                    .as_ref()
                    .is_none_or(|relevant| relevant.contains(&version))
        })
    }

    fn note(&mut self, context: &Context, views: &Replies<View>, rivals: &[Undecided]) {
        self.relevant.get_or_insert_with(|| {
            let rows = views.iter().flat_map(|view| &view.rows);
            let rows = rows.map(|(_, row, _)| row.version);
            let intents = views.iter().flat_map(|view| &view.intents);
            rows.chain(intents.map(|(intent, _)| intent.version))
                .collect()
        });
        self.met.extend(rivals.iter().map(|rival| rival.version));
        for rival in rivals {
            if context
                .quorums()
                .can_vouch(views.who(|view| view.horizon > rival.version))
            {
                self.ended(rival.version, &Ending::Forgotten);
            }
        }
    }

    /// What took an intent's place may be newer than the first views, so the read starts afresh.
    fn ended(&mut self, version: Version, ending: &Ending) {
        match ending {
            Ending::Decided(decision) if !decision.outcome.is_commit() => {
                self.dismissed.insert(version);
            }
            Ending::Decided(decision) if decision.outcome.superseded().is_empty() => {}
            Ending::Decided(_) => self.relevant = None,
            Ending::Forgotten => {
                self.dismissed.insert(version);
                self.relevant = None;
            }
        }
    }
}
