//! Reports as one HTML file that needs no network and follows the reader's light or dark theme.

mod plot;

use std::path::Path;

use anyhow::{Context, Result};

pub use plot::{BarPlot, LinePlot};

use crate::table::Table;

/// A page, built from top to bottom. All text that goes in stays text.
pub struct Report {
    title: String,
    body: String,
}

impl Report {
    /// An empty page under this title.
    pub fn new(title: &str) -> Self {
        Self { title: escape(title), body: String::new() }
    }

    /// Starts a section.
    pub fn heading(&mut self, text: &str) -> &mut Self {
        self.element("h2", text)
    }

    /// Adds a paragraph.
    pub fn text(&mut self, text: &str) -> &mut Self {
        self.element("p", text)
    }

    /// Adds text whose layout matters, such as a command or settings.
    pub fn code(&mut self, text: &str) -> &mut Self {
        self.element("pre", text)
    }

    /// Adds a table.
    pub fn table(&mut self, table: &Table) -> &mut Self {
        let classes: Vec<&str> = (0..table.header.len())
            .map(|column| if table.holds_figures(column) { " class=\"figure\"" } else { "" })
            .collect();
        let row = |tag: &str, cells: &[String]| {
            let cells = cells.iter().zip(&classes);
            let cells =
                cells.map(|(cell, class)| format!("<{tag}{class}>{}</{tag}>", escape(cell)));
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        let rows: String = table.rows.iter().map(|cells| row("td", cells)).collect();
        let header = row("th", &table.header);
        self.body += &format!("<div class=\"table\"><table>\n{header}{rows}</table></div>\n");
        self
    }

    /// Adds a plot of lines.
    pub fn lines(&mut self, plot: &LinePlot) -> Result<&mut Self> {
        Ok(self.figure(&plot.title, plot.names(), &plot.svg()?))
    }

    /// Adds a plot of stacked bars.
    pub fn bars(&mut self, plot: &BarPlot) -> Result<&mut Self> {
        Ok(self.figure(&plot.title, plot.names(), &plot.svg()?))
    }

    /// The whole page.
    pub fn html(&self) -> String {
        let Self { title, body } = self;
        let style = include_str!("style.css");
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n{body}</html>\n"
        )
    }

    /// Writes the page to a file, making its folder if need be.
    pub fn write(&self, path: &Path) -> Result<()> {
        std::fs::create_dir_all(path.parent().unwrap_or(Path::new("")))
            .and_then(|()| std::fs::write(path, self.html()))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn element(&mut self, tag: &str, text: &str) -> &mut Self {
        self.body += &format!("<{tag}>{}</{tag}>\n", escape(text));
        self
    }

    fn figure(&mut self, title: &str, names: Vec<&str>, svg: &str) -> &mut Self {
        let named = names.iter().enumerate().filter(|(_, name)| !name.is_empty());
        let legend = named.map(|(index, name)| {
            format!(
                "<li><i style=\"background:{}\"></i>{}</li>",
                plot::css_colour(index),
                escape(name)
            )
        });
        self.body += &format!(
            "<figure><figcaption>{}</figcaption>\n<ul class=\"legend\">{}</ul>\n{svg}</figure>\n",
            escape(title),
            legend.collect::<String>()
        );
        self
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_everywhere() {
        let text = "<script>&";
        let mut report = Report::new(text);
        report.heading(text).text(text).code(text).table(Table::new([text]).row([text]));
        report
            .lines(&LinePlot::new(text, text, text).line(text, [(0.0, 1.0), (1.0, 2.0)]))
            .unwrap();
        report.bars(&BarPlot::new(text, text, [text]).bar(text, [1.0])).unwrap();
        let html = report.html();
        assert!(!html.contains("<script"));
        assert_eq!(html.matches("&lt;script&gt;&amp;").count(), 15);
    }

    #[test]
    fn plots_take_their_colours_from_the_theme_and_survive_odd_data() {
        let mut report = Report::new("odd");
        let odd = [(1.0, f64::NAN), (0.0, 5.0), (10.0, 5.0), (f64::INFINITY, 1.0)];
        report.lines(&LinePlot::new("", "", "")).unwrap();
        report.lines(&LinePlot::new("", "", "").line("a", odd).log_x()).unwrap();
        report.bars(&BarPlot::new("", "", ["a"])).unwrap();
        report
            .bars(&BarPlot::new("", "", ["a", "b"]).bar("x", [0.0, f64::NAN]).bar("y", [1.0, 2.0]))
            .unwrap();
        assert!(report.body.contains("fill=\"var(--series-1)\""));
        assert!(!report.body.contains("=\"#") && !report.body.contains("NaN"));
    }
}
