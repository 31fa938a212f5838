//! A chart's data.

use serde::Serialize;

/// One chart. Values that are not finite are left out of the drawing.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Chart {
    pub(super) title: String,
    pub(super) x_label: String,
    pub(super) y_label: String,
    /// The groups of a bar chart, whose points have a group's index as x. `None` draws lines.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) groups: Option<Vec<String>>,
    pub(super) series: Vec<Series>,
    #[serde(skip)]
    pub(super) marks: Vec<(f64, String)>,
    #[serde(skip)]
    pub(super) percent: bool,
    #[serde(skip)]
    pub(super) log_x: bool,
    #[serde(skip)]
    pub(super) y_range: Option<(f64, f64)>,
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
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Series {
    pub(super) name: String,
    pub(super) points: Vec<(f64, f64)>,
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
