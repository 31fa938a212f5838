//! Kubernetes' quantities, such as `250m` and `1.5Gi`.

/// Its value, in cores or bytes.
pub fn parse(quantity: &str) -> Option<f64> {
    const SUFFIXES: [(&str, &str); 6] = [
        ("Ki", "k"),
        ("Mi", "M"),
        ("Gi", "G"),
        ("Ti", "T"),
        ("Pi", "P"),
        ("Ei", "E"),
    ];
    let scaled = SUFFIXES
        .iter()
        .zip(1..)
        .find_map(|((binary, decimal), power)| {
            let binary = quantity
                .strip_suffix(binary)
                .map(|n| (n, 1024f64.powi(power)));
            binary.or(quantity
                .strip_suffix(decimal)
                .map(|n| (n, 1000f64.powi(power))))
        });
    let milli = quantity.strip_suffix('m').map(|number| (number, 0.001));
    let (number, scale) = scaled.or(milli).unwrap_or((quantity, 1.0));
    Some(number.parse::<f64>().ok()? * scale).filter(|value| value.is_finite() && *value >= 0.0)
}
