//! A figure's lines, as an SVG drawing and as a table.

use std::fmt::{self, Write};

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 360.0;
const LEFT: f64 = 60.0;
const RIGHT: f64 = 500.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 310.0;
/// Told apart by readers who are colour-blind, too.
const COLOURS: [&str; 5] = ["#0072b2", "#009e73", "#d55e00", "#cc79a7", "#000000"];

pub struct Figure {
    pub title: &'static str,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub xs: Vec<f64>,
    pub lines: Vec<Line>,
}

pub struct Line {
    pub name: String,
    pub dashed: bool,
    /// One for each of the figure's `xs`.
    pub ys: Vec<f64>,
}

/// An axis from zero, with round steps.
struct Axis {
    step: f64,
    steps: usize,
}

impl Axis {
    fn up_to(values: impl Iterator<Item = f64>) -> Self {
        let most = values.fold(1.0, f64::max);
        let decade = 10_f64.powf((most / 8.0).log10().floor());
        let round = [1.0, 2.0, 5.0].map(|factor| factor * decade);
        let step = round.into_iter().find(|step| most / step <= 8.0);
        let step = step.unwrap_or(10.0 * decade);
        let steps = (most / step).ceil() as usize;
        Self { step, steps }
    }

    fn place(&self, value: f64, (start, end): (f64, f64)) -> f64 {
        start + (end - start) * value / (self.step * self.steps as f64)
    }

    fn marks(&self) -> impl Iterator<Item = f64> {
        (0..=self.steps).map(|index| (index as f64 * self.step * 1e6).round() / 1e6)
    }
}

impl Figure {
    pub fn svg(&self) -> Result<String, fmt::Error> {
        let x_axis = Axis::up_to(self.xs.iter().copied());
        let y_axis = Axis::up_to(self.lines.iter().flat_map(|line| line.ys.iter().copied()));
        let x = |value| x_axis.place(value, (LEFT, RIGHT));
        let y = |value| y_axis.place(value, (BOTTOM, TOP));
        let mut svg = format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="{LEFT}" y="24" font-weight="bold">{}</text>
<text transform="rotate(-90)" x="{}" y="18" text-anchor="middle">{}</text>
"#,
            self.title,
            -(TOP + BOTTOM) / 2.0,
            self.y_label
        );
        svg += &text(
            ((LEFT + RIGHT) / 2.0, BOTTOM + 38.0),
            "middle",
            self.x_label,
        );
        for mark in y_axis.marks() {
            let (y, colour) = (y(mark), if mark == 0.0 { "black" } else { "gainsboro" });
            writeln!(
                svg,
                r#"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="{colour}"/>"#
            )?;
            svg += &text((LEFT - 8.0, y + 4.0), "end", mark);
        }
        for mark in x_axis.marks() {
            svg += &text((x(mark), BOTTOM + 18.0), "middle", mark);
        }
        for (index, (line, colour)) in self.lines.iter().zip(COLOURS).enumerate() {
            let points = self.xs.iter().zip(&line.ys).filter(|(_, y)| y.is_finite());
            let points: Vec<_> = points.map(|(&across, &up)| (x(across), y(up))).collect();
            let path: Vec<_> = points
                .iter()
                .map(|(x, y)| format!("{x:.1} {y:.1}"))
                .collect();
            let (path, key) = (path.join("L"), TOP + 8.0 + 22.0 * index as f64);
            let dashes = if line.dashed { "6 4" } else { "none" };
            writeln!(
                svg,
                r#"<path d="M{path}M{} {key}h28" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>"#,
                RIGHT + 20.0
            )?;
            for (x, y) in points {
                writeln!(
                    svg,
                    r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.5" fill="{colour}"/>"#
                )?;
            }
            svg += &text((RIGHT + 56.0, key + 4.0), "start", &line.name);
        }
        Ok(svg + "</svg>\n")
    }
}

fn text((x, y): (f64, f64), anchor: &str, words: impl fmt::Display) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{words}</text>\n")
}

impl fmt::Display for Figure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}\n{:>34}", self.title, self.x_label)?;
        (self.xs.iter()).try_for_each(|x| write!(formatter, "{x:>6}"))?;
        for line in &self.lines {
            write!(formatter, "\n{:>34}", line.name)?;
            (line.ys.iter()).try_for_each(|y| write!(formatter, "{y:>6.1}"))?;
        }
        writeln!(formatter)
    }
}
