//! Draws ratios as bars that start from 1, on a logarithmic scale, so that a loss by half is as
//! long as a win by double.

use std::io::{self, Write};

use serde_json::Value;

use crate::Result;

const WIDTH: f64 = 720.0;
const LABELS_WIDTH: f64 = 260.0;
const ROW_HEIGHT: f64 = 24.0;
const TOP: f64 = 34.0;

pub fn draw() -> Result {
    let mut bars = Vec::new();
    for line in io::stdin().lines() {
        let row: Value = serde_json::from_str(&line?)?;
        if let (Some(name), Some(peer), Some(ratio)) = (
            row["name"].as_str(),
            row["peer_name"].as_str(),
            row["ratio"].as_f64(),
        ) {
            bars.push((format!("{name} ({peer})"), ratio));
        }
    }
    let doublings = || bars.iter().map(|(_, ratio)| ratio.log2());
    let least = doublings().fold(-1.0, f64::min).floor();
    let most = doublings().fold(1.0, f64::max).ceil();
    let x = |doublings: f64| {
        LABELS_WIDTH + (doublings - least) / (most - least) * (WIDTH - LABELS_WIDTH - 50.0)
    };
    let bottom = TOP + ROW_HEIGHT * bars.len() as f64;
    let height = bottom + 26.0;

    let mut svg = io::stdout().lock();
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" font-family="sans-serif" font-size="13">"#
    )?;
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(
        svg,
        r#"<text x="10" y="20" font-weight="bold">Quorate beside the best peer of each row; above 1× it is ahead</text>"#
    )?;
    for step in least as i32..=most as i32 {
        let (x, ratio) = (x(step.into()), 2_f64.powi(step));
        let colour = if step == 0 { "black" } else { "gainsboro" };
        writeln!(
            svg,
            r#"<path d="M{x:.0} {TOP}V{bottom}" stroke="{colour}"/>"#
        )?;
        writeln!(
            svg,
            r#"<text x="{x:.0}" y="{}" text-anchor="middle">{ratio}×</text>"#,
            bottom + 17.0
        )?;
    }
    for (row, (label, ratio)) in bars.iter().enumerate() {
        let y = TOP + ROW_HEIGHT * (row as f64 + 0.5);
        let (start, end) = (x(0.0), x(ratio.log2()));
        let colour = if *ratio >= 1.0 {
            "steelblue"
        } else {
            "chocolate"
        };
        writeln!(svg, r#"<text x="10" y="{}">{label}</text>"#, y + 4.0)?;
        writeln!(
            svg,
            r#"<path d="M{start:.0} {y}H{end:.0}" stroke="{colour}" stroke-width="16"/>"#
        )?;
        writeln!(
            svg,
            r#"<text x="{:.0}" y="{}">{ratio:.2}</text>"#,
            start.max(end) + 5.0,
            y + 4.0
        )?;
    }
    Ok(writeln!(svg, "</svg>")?)
}
