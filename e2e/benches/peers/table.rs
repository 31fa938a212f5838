//! Prints results as Markdown tables.

use std::fmt::Display;

pub fn head(title: &str, columns: impl IntoIterator<Item = impl Display>) {
    let columns: Vec<_> = columns.into_iter().collect();
    println!();
    row(title, &columns);
    println!("|---{}|", "|---:".repeat(columns.len()));
}

pub fn row(title: &str, cells: impl IntoIterator<Item = impl Display>) {
    let cells: Vec<_> = cells.into_iter().map(|cell| cell.to_string()).collect();
    println!("| {title} | {} |", cells.join(" | "));
}

/// The lowest, the median and the highest.
pub fn spread(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|index| values[index])
}
