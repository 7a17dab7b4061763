//! Repeats the experiments of Figures 6 to 10 in Çetintemel, Keleher and Bhattacharjee, "A Security
//! Infrastructure for Mobile Transactional Systems", on Quorate's voting code.

mod plot;
mod voting;
mod workload;
mod write_all;

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

use plot::{Figure, Line};
use voting::Voting;
use workload::{Results, Workload};
use write_all::WriteAll;

const USAGE: &str = "usage: quorate-figures FOLDER [--scale N] [6|7|8|9|10]...
Prints the figures' numbers and draws them into FOLDER. --scale multiplies the transactions.";

const NODES: usize = 15;
/// Transactions per period: so few that they seldom meet.
const QUIET_RATE: f64 = 0.01;
const TOLERANCE: &str = "tolerance δ";
const DELAY: &str = "mean commit delay, in periods";

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
}

fn run() -> Result<(), Box<dyn Error>> {
    let mut arguments = env::args().skip(1);
    let folder = arguments.next().filter(|it| !it.starts_with('-'));
    let (folder, mut scale, mut chosen) = (folder.ok_or(USAGE)?, 1, Vec::new());
    while let Some(argument) = arguments.next() {
        match argument.parse() {
            Ok(number @ 6..=10) => chosen.push(number),
            _ if argument == "--scale" => {
                let number = arguments.next().and_then(|it| it.parse().ok());
                scale = number.filter(|&it| it > 0).ok_or(USAGE)?;
            }
            _ => return Err(USAGE.into()),
        }
    }
    fs::create_dir_all(&folder).map_err(|error| format!("cannot create {folder}: {error}"))?;
    let is_chosen = |number| chosen.is_empty() || chosen.contains(&number);
    let draw = |name: &str, figure: Figure| -> Result<(), Box<dyn Error>> {
        println!("{figure}");
        let path = Path::new(&folder).join(format!("voting-{name}.svg"));
        Ok(fs::write(path, figure.svg()?)?)
    };
    if is_chosen(6) || is_chosen(7) {
        let [delays, validations] = by_tolerance(100 * scale);
        draw("delay", delays)?;
        draw("validations", validations)?;
    }
    if is_chosen(8) {
        draw("scalability", by_size(40 * scale))?;
    }
    if is_chosen(9) {
        draw("mixed-tolerance", by_others_tolerance(200 * scale))?;
    }
    if is_chosen(10) {
        draw("contention", by_rate(200 * scale))?;
    }
    Ok(())
}

fn workload(nodes: usize, rate: f64, transactions: usize) -> Workload {
    Workload {
        nodes,
        rate,
        transactions,
        seed: 1,
    }
}

fn voting(workload: Workload, tolerance: usize) -> Results {
    workload.run(&mut Voting::new(&vec![tolerance; workload.nodes]))
}

fn write_all(workload: Workload, secure: bool) -> Results {
    workload.run(&mut WriteAll::new(workload.nodes, secure))
}

fn line(name: &str, ys: impl IntoIterator<Item = f64>) -> Line {
    Line {
        name: name.to_owned(),
        dashed: name.contains("write-all"),
        ys: ys.into_iter().collect(),
    }
}

/// Figures 6 and 7.
fn by_tolerance(transactions: usize) -> [Figure; 2] {
    let workload = workload(NODES, QUIET_RATE, transactions);
    let ours: Vec<_> = (0..NODES).map(|it| voting(workload, it)).collect();
    let (plain, secure) = (write_all(workload, false), write_all(workload, true));
    for (tolerance, results) in ours.iter().enumerate() {
        let baseline = if tolerance == 0 { &plain } else { &secure };
        let saved = 100.0 * (1.0 - results.delay() / baseline.delay());
        println!("δ = {tolerance:>2}: {saved:.0}% less delay than write-all");
    }
    let xs: Vec<f64> = (0..NODES).map(|it| it as f64).collect();
    let delays = Figure {
        title: "Commit delay by tolerance: 15 nodes, 0.01 transactions a period",
        x_label: TOLERANCE,
        y_label: DELAY,
        xs: xs.clone(),
        lines: vec![
            line("voting", ours.iter().map(Results::delay)),
            line("write-all", [plain.delay(); NODES]),
            line("secure write-all", [secure.delay(); NODES]),
        ],
    };
    let validations = Figure {
        title: "Validated votes at commit: 15 nodes, 0.01 transactions a period",
        x_label: TOLERANCE,
        y_label: "% of all votes",
        xs,
        lines: vec![
            line(
                "voting, required",
                ours.iter().map(Results::percent_required),
            ),
            line(
                "voting, available",
                ours.iter().map(Results::percent_available),
            ),
            line(
                "secure write-all, required",
                [secure.percent_required(); NODES],
            ),
        ],
    };
    [delays, validations]
}

/// Figure 8.
fn by_size(transactions: usize) -> Figure {
    let sizes = [3, 6, 10, 15, 22, 30];
    let delays = |run: &dyn Fn(Workload) -> Results| {
        sizes.map(|nodes| run(workload(nodes, QUIET_RATE, transactions)).delay())
    };
    Figure {
        title: "Commit delay by cluster size: 0.01 transactions a period",
        x_label: "nodes n",
        y_label: DELAY,
        xs: sizes.map(|it| it as f64).into(),
        lines: vec![
            line("voting, δ = 0", delays(&|it| voting(it, 0))),
            line(
                "voting, δ = n/2 − 1",
                delays(&|it| voting(it, it.nodes / 2 - 1)),
            ),
            line("voting, δ = n − 1", delays(&|it| voting(it, it.nodes - 1))),
            line("write-all", delays(&|it| write_all(it, false))),
            line("secure write-all", delays(&|it| write_all(it, true))),
        ],
    }
}

/// Figure 9.
fn by_others_tolerance(transactions: usize) -> Figure {
    let (workload, others) = (workload(NODES, 1.0, transactions), (0..NODES).step_by(2));
    let mut lines = Vec::new();
    for own in [0, NODES - 1] {
        let run = |others| {
            let mut tolerances = [others; NODES];
            tolerances[0] = own;
            workload.run(&mut Voting::new(&tolerances))
        };
        let results: Vec<_> = others.clone().map(run).collect();
        for (who, nodes) in [("s", 0..1), ("the others", 1..NODES)] {
            let delays = results.iter().map(|it| it.delay_at(nodes.clone()));
            lines.push(Line {
                dashed: own > 0,
                ..line(&format!("{who}, when δ(s) = {own}"), delays)
            });
        }
    }
    Figure {
        title: "One node s with a tolerance of its own: 15 nodes, 1 transaction a period",
        x_label: "tolerance δ of the other nodes",
        y_label: DELAY,
        xs: others.map(|it| it as f64).collect(),
        lines,
    }
}

/// Figure 10.
fn by_rate(transactions: usize) -> Figure {
    let rates = [QUIET_RATE, 0.2, 0.4, 1.0, 2.0, 3.0, 5.0];
    let committed = |run: &dyn Fn(Workload) -> Results| {
        rates.map(|rate| run(workload(NODES, rate, transactions)).percent_committed())
    };
    Figure {
        title: "Transactions that commit under contention: 15 nodes, 100 items",
        x_label: "transactions a period",
        y_label: "% committed",
        xs: rates.into(),
        lines: vec![
            line("voting, δ = 0", committed(&|it| voting(it, 0))),
            line("voting, δ = 6", committed(&|it| voting(it, NODES / 2 - 1))),
            line("voting, δ = 14", committed(&|it| voting(it, NODES - 1))),
            line("write-all", committed(&|it| write_all(it, false))),
            line("secure write-all", committed(&|it| write_all(it, true))),
        ],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delay_grows_with_what_a_commit_needs() {
        let workload = workload(5, QUIET_RATE, 20);
        let delays = [
            voting(workload, 0).delay(),
            write_all(workload, false).delay(),
            voting(workload, 4).delay(),
            write_all(workload, true).delay(),
        ];
        assert!(delays.is_sorted(), "{delays:?}");
    }

    #[test]
    fn conflicting_transactions_abort_alike_on_every_node() {
        let workload = workload(5, 5.0, 50);
        for results in [voting(workload, 1), write_all(workload, true)] {
            assert!((1.0..99.0).contains(&results.percent_committed()));
        }
    }
}
