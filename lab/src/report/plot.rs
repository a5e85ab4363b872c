//! Line and bar plots as inline SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const WIDTH: u32 = 760;
const FONT: (&str, u32) = ("sans-serif", 16);
/// As many as the style sheet defines.
const COLOURS: usize = 8;
/// Beyond this many points, markers would hide the line.
const MARKED_POINTS: usize = 24;

// Plotters knows only fixed colours, so it draws in placeholders that `themed` swaps for CSS variables.
const INK: RGBColor = RGBColor(0, 0, 0);
const RULE: RGBColor = RGBColor(0, 0, 1);

fn placeholder(series: usize) -> RGBColor {
    RGBColor(0, 1, (series % COLOURS) as u8)
}

pub(super) fn css_colour(series: usize) -> String {
    format!("var(--series-{})", series % COLOURS)
}

fn themed(svg: String) -> String {
    let series = (0..COLOURS).map(|index| (placeholder(index), css_colour(index)));
    series.chain([(INK, "var(--ink)".into()), (RULE, "var(--rule)".into())]).fold(
        svg,
        |svg, (RGBColor(r, g, b), css)| {
            svg.replace(&format!("=\"#{r:02X}{g:02X}{b:02X}\""), &format!("=\"{css}\""))
        },
    )
}

/// Lines over a shared x axis. The y axis includes zero.
pub struct LinePlot {
    pub(super) title: String,
    x_label: String,
    y_label: String,
    log_x: bool,
    lines: Vec<(String, Vec<(f64, f64)>)>,
}

impl LinePlot {
    /// A plot without lines.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        let (title, x_label, y_label) = (title.into(), x_label.into(), y_label.into());
        Self { title, x_label, y_label, log_x: false, lines: Vec::new() }
    }

    /// Adds a line through `(x, y)` points, leaving out those that are not finite.
    pub fn line(mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.lines.push((name.to_owned(), points.into_iter().collect()));
        self
    }

    /// Makes the x axis logarithmic, which leaves out points at or below zero.
    pub fn log_x(self) -> Self {
        Self { log_x: true, ..self }
    }

    pub(super) fn names(&self) -> Vec<&str> {
        self.lines.iter().map(|(name, _)| name.as_str()).collect()
    }

    pub(super) fn svg(&self) -> Result<String> {
        let placed = |points: &[(f64, f64)]| -> Vec<(f64, f64)> {
            let points = points.iter().map(|&(x, y)| (if self.log_x { x.log10() } else { x }, y));
            points.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
        };
        let lines: Vec<_> = self.lines.iter().map(|(_, points)| placed(points)).collect();
        let xs = extent(lines.iter().flatten().map(|point| point.0));
        let xs = if self.log_x { xs.start.floor()..xs.end.ceil() } else { xs };
        let ys = extent(lines.iter().flatten().map(|point| point.1 * 1.05).chain([0.0]));
        let x_ticks = if self.log_x { (xs.end - xs.start) as usize + 1 } else { 10 };

        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (WIDTH, 340)).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(10)
                .margin_right(30)
                .x_label_area_size(44)
                .y_label_area_size(70)
                .build_cartesian_2d(xs, ys)?;
            chart
                .configure_mesh()
                .max_light_lines(0)
                .bold_line_style(RULE)
                .axis_style(INK)
                .label_style(FONT)
                .x_labels(x_ticks)
                .y_labels(8)
                .x_label_formatter(&|&x| tick(if self.log_x { 10f64.powf(x) } else { x }))
                .y_label_formatter(&|&y| tick(y))
                .x_desc(&self.x_label)
                .y_desc(&self.y_label)
                .draw()?;
            for (index, points) in lines.iter().enumerate() {
                let colour = placeholder(index);
                chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
                if points.len() <= MARKED_POINTS {
                    chart.draw_series(
                        points.iter().map(|&at| Circle::new(at, 3, colour.filled())),
                    )?;
                }
            }
            area.present()?;
        }
        Ok(themed(svg))
    }
}

/// Horizontal bars, each a stack of the same parts. One part with an empty name gives plain bars.
pub struct BarPlot {
    pub(super) title: String,
    unit: String,
    parts: Vec<String>,
    bars: Vec<(String, Vec<f64>)>,
}

impl BarPlot {
    /// A plot without bars, whose value axis is labelled `unit`.
    pub fn new(title: &str, unit: &str, parts: impl IntoIterator<Item = impl ToString>) -> Self {
        let parts = parts.into_iter().map(|part| part.to_string()).collect();
        Self { title: title.into(), unit: unit.into(), parts, bars: Vec::new() }
    }

    /// Adds a bar with a value for each part. Negative values count as zero.
    pub fn bar(mut self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let values = values.into_iter().map(|v| if v.is_finite() { v.max(0.0) } else { 0.0 });
        self.bars.push((name.to_owned(), values.collect()));
        self
    }

    pub(super) fn names(&self) -> Vec<&str> {
        self.parts.iter().map(String::as_str).collect()
    }

    pub(super) fn svg(&self) -> Result<String> {
        let rows = self.bars.len().max(1) as u32;
        let totals = self.bars.iter().map(|(_, values)| values.iter().sum::<f64>() * 1.05);
        let longest_name = self.bars.iter().map(|(name, _)| name.chars().count()).max();
        let names_width = (longest_name.unwrap_or(0) as u32 * 8 + 16).min(WIDTH / 2);

        let mut svg = String::new();
        {
            let area =
                SVGBackend::with_string(&mut svg, (WIDTH, 64 + 30 * rows)).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(10)
                .margin_left(names_width)
                .margin_right(30)
                .x_label_area_size(44)
                .build_cartesian_2d(extent(totals.chain([0.0])), 0.0..f64::from(rows))?;
            chart
                .configure_mesh()
                .disable_y_mesh()
                .max_light_lines(0)
                .bold_line_style(RULE)
                .axis_style(INK)
                .label_style(FONT)
                .x_label_formatter(&|&x| tick(x))
                .x_desc(&self.unit)
                .draw()?;
            let name_style = TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center));
            for (row, (name, values)) in self.bars.iter().enumerate() {
                let middle = f64::from(rows) - row as f64 - 0.5;
                let (x, y) = chart.backend_coord(&(0.0, middle));
                area.draw_text(name, &name_style, (x - 8, y))?;
                let mut left = 0.0;
                for (part, value) in values.iter().enumerate().filter(|(_, value)| **value > 0.0) {
                    let corners = [(left, middle + 0.35), (left + value, middle - 0.35)];
                    chart.draw_series([Rectangle::new(corners, placeholder(part).filled())])?;
                    left += value;
                }
            }
            area.present()?;
        }
        Ok(themed(svg))
    }
}

/// The range that holds `values`, never empty.
fn extent(values: impl Iterator<Item = f64>) -> Range<f64> {
    match values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))) {
        Some((low, high)) if high - low > 1e-9 * high.abs() => low..high,
        Some((low, _)) => low..low + low.abs().max(1.0),
        None => 0.0..1.0,
    }
}

/// An axis label without the noise of binary fractions.
fn tick(value: f64) -> String {
    let (value, suffix) = match value.abs() {
        1e9.. => (value / 1e9, "G"),
        1e6.. => (value / 1e6, "M"),
        1e4.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    format!("{}{suffix}", (value * 1e9).round() / 1e9 + 0.0)
}
