//! Collects the figures of each round, and prints their medians as ratios to the best peer.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde_json::json;

use crate::Result;

pub const OURS: &str = "quorate";

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    PerSecond,
    Milliseconds,
    Mebibytes,
}

impl Unit {
    pub const ALL: [Self; 3] = [Self::PerSecond, Self::Milliseconds, Self::Mebibytes];

    pub fn symbol(self) -> &'static str {
        match self {
            Self::PerSecond => "/s",
            Self::Milliseconds => "ms",
            Self::Mebibytes => "MiB",
        }
    }

    /// More is always better.
    fn ratio(self, ours: f64, peer: f64) -> f64 {
        match self {
            Self::PerSecond => ours / peer,
            Self::Milliseconds | Self::Mebibytes => peer / ours,
        }
    }

    fn show(self, figure: f64) -> String {
        let decimals = (2.0 - figure.log10().floor()).clamp(0.0, 6.0) as usize;
        let space = if self == Self::PerSecond { "" } else { " " };
        format!("{figure:.decimals$}{space}{}", self.symbol())
    }
}

#[derive(Default)]
pub struct Report {
    rows: Vec<Row>,
}

struct Row {
    name: String,
    unit: Unit,
    rounds_by_system: BTreeMap<String, Vec<f64>>,
}

impl Report {
    pub fn add(&mut self, system: &str, name: &str, unit: Unit, figure: f64) {
        eprintln!("{name:24} {system:10} {}", unit.show(figure));
        let place = self
            .rows
            .iter()
            .position(|row| row.name == name)
            .unwrap_or_else(|| {
                self.rows.push(Row {
                    name: name.into(),
                    unit,
                    rounds_by_system: BTreeMap::new(),
                });
                self.rows.len() - 1
            });
        self.rows[place]
            .rounds_by_system
            .entry(system.into())
            .or_default()
            .push(figure);
    }

    pub fn print(&self, as_json: bool) -> Result {
        let mut output = io::stdout().lock();
        if !as_json {
            writeln!(
                output,
                "{:24} {:>11} {:>11} {:8} {:>6}  other peers",
                "name", "ours", "peer", "", "ratio"
            )?;
        }
        for Row {
            name,
            unit,
            rounds_by_system,
        } in &self.rows
        {
            let medians = rounds_by_system
                .iter()
                .map(|(system, rounds)| (system.as_str(), median(rounds)));
            let mut peers: BTreeMap<_, _> = medians.collect();
            let ours = peers.remove(OURS).ok_or("a row lacks our own figure")?;
            let ratios = peers
                .iter()
                .map(|(&peer, &figure)| (peer, figure, unit.ratio(ours, figure)));
            let best = ratios.min_by(|one, other| one.2.total_cmp(&other.2));
            if as_json {
                let line = json!({
                    "name": name,
                    "ours": ours,
                    "peer": best.map(|best| best.1),
                    "peer_name": best.map(|best| best.0),
                    "ratio": best.map(|best| best.2),
                    "unit": unit.symbol(),
                    "rounds": rounds_by_system,
                });
                writeln!(output, "{line}")?;
                continue;
            }
            write!(output, "{name:24} {:>11}", unit.show(ours))?;
            if let Some((peer, figure, ratio)) = best {
                peers.remove(peer);
                let others: Vec<_> = peers
                    .iter()
                    .map(|(peer, &figure)| format!("{peer} {}", unit.show(figure)))
                    .collect();
                write!(
                    output,
                    " {:>11} {peer:8} {ratio:6.2}  {}",
                    unit.show(figure),
                    others.join(", ")
                )?;
            }
            writeln!(output)?;
        }
        Ok(())
    }
}

fn median(rounds: &[f64]) -> f64 {
    let mut sorted = rounds.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}
