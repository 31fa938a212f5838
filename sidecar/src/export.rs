//! Writes metrics that each have a series for every pool.

use std::fmt;

use hitlane_routing::PoolName;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::TypedMetric;

/// A pool's series of one metric, each with its labels beside `pool`.
pub(crate) type Series<M> = Vec<(Vec<(&'static str, String)>, M)>;

pub(crate) fn one<M>(metric: M) -> Series<M> {
    vec![(Vec::new(), metric)]
}

pub(crate) fn by<M>(
    label: &'static str,
    values: &[&str],
    metrics: impl IntoIterator<Item = M>,
) -> Series<M> {
    values
        .iter()
        .zip(metrics)
        .map(|(value, metric)| (vec![(label, (*value).to_owned())], metric))
        .collect()
}

pub(crate) struct Writer<'a, 'b, T> {
    pub(crate) pools: Vec<(&'a PoolName, &'a T)>,
    pub(crate) encoder: &'a mut DescriptorEncoder<'b>,
}

impl<T> Writer<'_, '_, T> {
    pub(crate) fn family<M: EncodeMetric + TypedMetric>(
        &mut self,
        name: &str,
        help: &str,
        series: impl Fn(&T) -> Series<M>,
    ) -> fmt::Result {
        let mut family = self.encoder.encode_descriptor(name, help, None, M::TYPE)?;
        for (name, pool) in &self.pools {
            for (mut labels, metric) in series(pool) {
                labels.insert(0, ("pool", name.to_string()));
                metric.encode(family.encode_family(&labels)?)?;
            }
        }
        Ok(())
    }
}
