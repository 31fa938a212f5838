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
mod chart;
mod draw;

pub use chart::{Chart, escape};

/// Several charts in one `<svg>` element, two to a row.
pub fn sheet(charts: &[Chart]) -> String {
    draw::Sheet(charts).to_string()
}

impl Chart {
    /// The chart as one `<svg>` element, fit for a file or for inlining in HTML.
    pub fn svg(&self) -> String {
        sheet(std::slice::from_ref(self))
    }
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
