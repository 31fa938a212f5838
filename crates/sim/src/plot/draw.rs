//! Charts to SVG. There is no style sheet and no id, so any number can be inlined in one page.

use std::fmt::{Display, Formatter, Result};

use super::axis::{Axis, label};
use super::{Chart, escape};

const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 360.0;
const LEFT: f64 = 68.0;
const TOP: f64 = 72.0;
const PLOT_WIDTH: f64 = WIDTH - LEFT - 24.0;
const PLOT_HEIGHT: f64 = HEIGHT - TOP - 48.0;
const BOTTOM: f64 = TOP + PLOT_HEIGHT;
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 7] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555",
];

pub(super) struct Sheet<'a>(pub &'a [Chart]);

impl Display for Sheet<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let width = WIDTH * self.0.len().clamp(1, 2) as f64;
        let height = HEIGHT * self.0.len().div_ceil(2).max(1) as f64;
        let titles: Vec<_> = self.0.iter().map(|chart| escape(&chart.title)).collect();
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#222">"##
        )?;
        writeln!(f, "<title>{}</title>", titles.join("; "))?;
        // An opaque ground keeps the text legible on a dark page.
        writeln!(
            f,
            r#"<rect width="{width}" height="{height}" fill="white"/>"#
        )?;
        for (index, chart) in self.0.iter().enumerate() {
            let x = WIDTH * (index % 2) as f64;
            let y = HEIGHT * (index / 2) as f64;
            writeln!(
                f,
                "<g transform=\"translate({x} {y})\">\n{}</g>",
                Panel::new(chart)
            )?;
        }
        writeln!(f, "</svg>")
    }
}

struct Panel<'a> {
    chart: &'a Chart,
    x: Axis,
    y: Axis,
}

impl Display for Panel<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        self.frame(f)?;
        self.legend(f)?;
        match &self.chart.groups {
            Some(groups) => self.bars(f, groups),
            None => self.lines(f),
        }
    }
}

impl<'a> Panel<'a> {
    fn new(chart: &'a Chart) -> Self {
        let points = || chart.series.iter().flat_map(|series| &series.points);
        let y = match chart.y_range {
            Some((low, high)) => Axis::spanning([low, high].into_iter(), false),
            None => Axis::spanning(points().map(|point| point.1).chain([0.0]), false).rounded(),
        };
        let x = Axis::spanning(points().map(|point| point.0), chart.log_x);
        Self { chart, x, y }
    }

    fn across(&self, x: f64) -> f64 {
        LEFT + PLOT_WIDTH * self.x.place(x)
    }

    fn down(&self, y: f64) -> f64 {
        BOTTOM - PLOT_HEIGHT * self.y.place(y)
    }

    fn value(&self, y: f64, decimals: usize) -> String {
        if self.chart.percent {
            format!("{}%", label(y * 100.0, decimals))
        } else {
            label(y, decimals + 1)
        }
    }

    fn frame(&self, f: &mut Formatter<'_>) -> Result {
        let chart = self.chart;
        text(
            f,
            16.0,
            24.0,
            r#"font-size="15" font-weight="bold""#,
            &chart.title,
        )?;
        text(
            f,
            LEFT + PLOT_WIDTH / 2.0,
            HEIGHT - 10.0,
            CENTRED,
            &chart.x_label,
        )?;
        let turned = r#"text-anchor="middle" transform="rotate(-90)""#;
        text(f, -TOP - PLOT_HEIGHT / 2.0, 20.0, turned, &chart.y_label)?;
        for tick in self.y.ticks() {
            let y = self.down(tick);
            writeln!(
                f,
                r##"<path d="M{LEFT} {y:.1}h{PLOT_WIDTH}" stroke="#e2e2e2"/>"##
            )?;
            text(
                f,
                LEFT - 6.0,
                y + 4.0,
                r#"text-anchor="end""#,
                &self.value(tick, 3),
            )?;
        }
        writeln!(
            f,
            r##"<path d="M{LEFT} {BOTTOM}h{PLOT_WIDTH}" stroke="#888"/>"##
        )
    }

    fn legend(&self, f: &mut Formatter<'_>) -> Result {
        if self.chart.series.len() < 2 {
            return Ok(());
        }
        let mut x = LEFT;
        let mut y = 44.0;
        for (series, colour) in self.chart.series.iter().zip(COLOURS.iter().cycle()) {
            let width = 36.0 + 6.4 * series.name.chars().count() as f64;
            if x > LEFT && x + width > WIDTH {
                x = LEFT;
                y += 16.0;
            }
            writeln!(
                f,
                r#"<path d="M{x:.1} {y}h16" stroke="{colour}" stroke-width="5"/>"#
            )?;
            text(f, x + 21.0, y + 4.0, "", &series.name)?;
            x += width;
        }
        Ok(())
    }

    fn lines(&self, f: &mut Formatter<'_>) -> Result {
        for tick in self.x.ticks() {
            text(
                f,
                self.across(tick),
                BOTTOM + 18.0,
                CENTRED,
                &label(tick, 4),
            )?;
        }
        for (at, name) in &self.chart.marks {
            let x = self.across(*at);
            if (LEFT..=LEFT + PLOT_WIDTH).contains(&x) {
                let dashed = r##"stroke="#888" stroke-dasharray="4 3""##;
                writeln!(f, r#"<path d="M{x:.1} {TOP}V{BOTTOM}" {dashed}/>"#)?;
                text(f, x + 5.0, TOP + 13.0, r##"fill="#555""##, name)?;
            }
        }
        // A nested viewport clips without the id that a clip path would need.
        let top = TOP - 4.0;
        let height = PLOT_HEIGHT + 8.0;
        writeln!(f, r#"<svg y="{top}" width="{WIDTH}" height="{height}">"#)?;
        // The first series is the subject, so it is drawn last, on top.
        for (index, series) in self.chart.series.iter().enumerate().rev() {
            let colour = COLOURS[index % COLOURS.len()];
            let points: Vec<_> = (series.points.iter())
                .map(|&(x, y)| (self.across(x), self.down(y) - top))
                .filter(|(x, y)| x.is_finite() && y.is_finite())
                .collect();
            write!(
                f,
                r#"<polyline fill="none" stroke="{colour}" stroke-width="2" stroke-linejoin="round" points=""#
            )?;
            points
                .iter()
                .try_for_each(|(x, y)| write!(f, "{x:.1},{y:.1} "))?;
            writeln!(f, r#""/>"#)?;
            for (x, y) in points.iter().filter(|_| points.len() <= 20) {
                writeln!(
                    f,
                    r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#
                )?;
            }
        }
        writeln!(f, "</svg>")
    }

    fn bars(&self, f: &mut Formatter<'_>, groups: &[String]) -> Result {
        let room = PLOT_WIDTH / groups.len() as f64;
        let count = self.chart.series.len() as f64;
        let width = (room * 0.8 / count).min(80.0);
        let middle = |group: f64| LEFT + room * (group + 0.5);
        for (index, group) in groups.iter().enumerate() {
            text(f, middle(index as f64), BOTTOM + 18.0, CENTRED, group)?;
        }
        for (index, series) in self.chart.series.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            for &(group, value) in &series.points {
                let x = middle(group) + width * (index as f64 - count / 2.0);
                let [base, tip] = [0.0, value].map(|y| self.down(y).clamp(TOP, BOTTOM));
                let y = base.min(tip);
                let height = (base - tip).abs();
                let drawn = width * 0.92;
                writeln!(
                    f,
                    r#"<rect class="bar" x="{x:.1}" y="{y:.1}" width="{drawn:.1}" height="{height:.1}" fill="{colour}"/>"#
                )?;
                if width >= 30.0 {
                    let small = r#"text-anchor="middle" font-size="11""#;
                    text(f, x + drawn / 2.0, y - 4.0, small, &self.value(value, 1))?;
                }
            }
        }
        Ok(())
    }
}

const CENTRED: &str = r#"text-anchor="middle""#;

fn text(f: &mut Formatter<'_>, x: f64, y: f64, attributes: &str, content: &str) -> Result {
    writeln!(
        f,
        r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#,
        escape(content)
    )
}
