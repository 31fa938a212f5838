//! Small line and bar charts as self-contained SVG, for the docs and for HTML reports.
//!
//! ```
//! use hitlane_sim::plot::Chart;
//!
//! let svg = Chart::lines("Scale-out", "seconds", "hit ratio")
//!     .percent()
//!     .line("Hitlane", [(0.0, 0.75), (60.0, 0.74)])
//!     .mark(30.0, "four caches join")
//!     .svg();
//! assert!(svg.starts_with("<svg"));
//! ```

mod axis;
mod draw;

use serde::Serialize;

/// One chart. Values that are not finite are left out of the drawing.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Chart {
    title: String,
    x_label: String,
    y_label: String,
    /// The groups of a bar chart, whose points have a group's index as x. `None` draws lines.
    #[serde(skip_serializing_if = "Option::is_none")]
    groups: Option<Vec<String>>,
    series: Vec<Series>,
    #[serde(skip)]
    marks: Vec<(f64, String)>,
    #[serde(skip)]
    percent: bool,
    #[serde(skip)]
    log_x: bool,
    #[serde(skip)]
    y_range: Option<(f64, f64)>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
struct Series {
    name: String,
    points: Vec<(f64, f64)>,
}

impl Chart {
    /// An empty line chart; add to it with [`Chart::line`].
    pub fn lines(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            ..Self::default()
        }
    }

    /// An empty bar chart with these groups along the x axis; add to it with [`Chart::bar`].
    pub fn bars(title: &str, y_label: &str, groups: impl IntoIterator<Item: ToString>) -> Self {
        Self {
            groups: Some(groups.into_iter().map(|name| name.to_string()).collect()),
            ..Self::lines(title, "", y_label)
        }
    }

    /// Adds a line through `(x, y)` points.
    #[must_use]
    pub fn line(mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let finite = |(x, y): &(f64, f64)| x.is_finite() && y.is_finite();
        self.series.push(Series {
            name: name.into(),
            points: points.into_iter().filter(finite).collect(),
        });
        self
    }

    /// Adds one bar to each group.
    #[must_use]
    pub fn bar(self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let groups = self.groups.as_ref().map_or(0, Vec::len);
        self.line(name, (0..groups).map(|index| index as f64).zip(values))
    }

    /// Marks an event with a labelled vertical line.
    #[must_use]
    pub fn mark(mut self, x: f64, label: &str) -> Self {
        self.marks.push((x, label.into()));
        self
    }

    /// Shows y values, which are fractions, as percentages.
    #[must_use]
    pub fn percent(mut self) -> Self {
        self.percent = true;
        self
    }

    /// Spaces the x axis by powers of ten. Points at or below zero are left out.
    #[must_use]
    pub fn log_x(mut self) -> Self {
        self.log_x = true;
        self
    }

    /// Fixes the y axis, which otherwise runs from zero to the highest value. Lines are cut off
    /// where they leave it.
    #[must_use]
    pub fn y_range(mut self, low: f64, high: f64) -> Self {
        self.y_range = Some((low, high));
        self
    }

    /// What the chart is called.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// The chart as one `<svg>` element, fit for a file or for inlining in HTML.
    pub fn svg(&self) -> String {
        sheet(std::slice::from_ref(self))
    }
}

/// Several charts in one `<svg>` element, two to a row.
pub fn sheet(charts: &[Chart]) -> String {
    draw::Sheet(charts).to_string()
}

/// Makes any text safe as the content or a quoted attribute of XML and HTML.
pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => safe.push_str("&amp;"),
            '<' => safe.push_str("&lt;"),
            '>' => safe.push_str("&gt;"),
            '"' => safe.push_str("&quot;"),
            '\'' => safe.push_str("&#39;"),
            '\n' | '\t' => safe.push(c),
            // XML has no way to write these, not even as references.
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => safe.push(char::REPLACEMENT_CHARACTER),
            _ => safe.push(c),
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_label_stays_text() {
        let text = "<script>\"&\0";
        let lines = Chart::lines(text, text, text)
            .line(text, [(0.0, 1.0), (2.0, 1.0)])
            .mark(1.0, text);
        let bars = Chart::bars(text, text, [text])
            .bar(text, [1.0])
            .bar("b", [2.0]);
        let svg = sheet(&[lines, bars]);
        assert!(!svg.contains("<script") && !svg.contains('\0'), "{svg}");
        assert!(svg.contains("&lt;script&gt;&quot;&amp;"));
    }

    #[test]
    fn awkward_data_never_reaches_a_coordinate() {
        let empty = Chart::lines("", "", "");
        for chart in [
            empty.clone(),
            empty.clone().line("one point", [(3.0, 0.0)]),
            empty
                .clone()
                .line("gaps", [(0.0, f64::NAN), (f64::INFINITY, 1.0)]),
            empty
                .clone()
                .log_x()
                .line("zero", [(0.0, 1.0), (10.0, 2.0)]),
            empty.clone().y_range(1.0, 1.0).mark(f64::NAN, "never"),
            Chart::bars("", "", [""; 0]).bar("no groups", [1.0]),
        ] {
            let svg = chart.svg();
            assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        }
    }

    #[test]
    fn a_bar_twice_the_value_is_twice_as_tall() {
        let svg = Chart::bars("", "", ["a", "b"]).bar("x", [1.0, 2.0]).svg();
        let heights: Vec<f64> = svg
            .lines()
            .filter(|line| line.starts_with("<rect class=\"bar\""))
            .filter_map(|line| {
                line.split("height=\"")
                    .nth(1)?
                    .split('"')
                    .next()?
                    .parse()
                    .ok()
            })
            .collect();
        assert!((heights[1] / heights[0] - 2.0).abs() < 0.01, "{heights:?}");
    }
}
