//! A pool's table as it stands in status.
//!
//! It holds everything that clients route by, so that any replica of the operator, and
//! `kubectl hitlane`, can build the same [`Table`] from one object.

use std::collections::HashMap;

use hitlane_routing::settings::Fill;
use hitlane_routing::table::{Annex, Records};
use hitlane_routing::{
    Allocation, Intervals, Member, MemberSpec, Plan, PoolName, Steering, Table, TableSpec,
};
use serde::Serialize;
use serde_json::Value;

use crate::{ContentPoolSpec, FieldError, Phase};

pub(crate) mod stored;

use stored::{StoredMember, StoredTable};

impl StoredTable {
    /// Stores a plan, with the members and the spec that it was made from.
    pub fn new(
        spec: &ContentPoolSpec,
        plan: &Plan,
        members: &[MemberSpec],
        steering: &Steering,
    ) -> Self {
        let specs: HashMap<_, _> = members.iter().map(|m| (m.name.as_str(), m)).collect();
        let members = plan.members.iter().map(|allocation| {
            let spec = specs.get(allocation.name.as_str());
            StoredMember {
                name: allocation.name.clone(),
                address: spec.and_then(|spec| Some(spec.address.as_ref()?.to_string())),
                zone: spec.and_then(|spec| spec.zone.clone()),
                phase: spec.map_or(Phase::Down, |spec| allocation.phase(spec).into()),
                intervals: allocation.serving.to_string(),
                reserved: (allocation.reserved != allocation.serving)
                    .then(|| allocation.reserved.to_string()),
                pace: allocation.pace.clone(),
                tuned: allocation.tuned,
                absent_since: allocation.absent_since,
                replaceable: allocation.replaceable,
            }
        });
        Self {
            spec: json(spec),
            step: plan.step,
            members: members.collect(),
            steering: annex(&Annex {
                steering: steering.clone(),
                records: Records::of(plan),
            }),
        }
    }

    /// The spec that is in force.
    pub fn spec(&self) -> Result<ContentPoolSpec, FieldError> {
        serde_json::from_str(&self.spec)
            .map_err(|error| FieldError::new("status.table.spec", error))
    }

    /// The plan that was stored.
    pub fn plan(&self) -> Result<Plan, FieldError> {
        let records = self.annex().records;
        Ok(Plan {
            step: self.step,
            fill: records.fill,
            moves: records.moves,
            purges: records.purges,
            members: self
                .members
                .iter()
                .map(StoredMember::allocation)
                .collect::<Result<_, _>>()?,
        })
    }

    /// What stands in `steering`.
    pub fn read_annex(&self) -> Result<Annex, FieldError> {
        Annex::read(self.steering.as_deref().unwrap_or("{}"))
            .map_err(|error| FieldError::new("status.table.steering", error))
    }

    /// The stored annex. If that cannot be read, every member that is out of service is taken to owe purges.
    pub fn annex(&self) -> Annex {
        self.read_annex().unwrap_or_else(|_| {
            let down = self.members.iter().filter(|it| it.phase == Phase::Down);
            let mut annex = Annex::default();
            annex.records.purges.absent = down.map(|it| it.name.clone()).collect();
            annex
        })
    }

    /// Replaces the annex.
    pub fn set_annex(&mut self, new: &Annex) {
        self.steering = annex(new);
    }

    /// The table that the pool's clients route by.
    pub fn table(&self, pool: PoolName) -> Result<Table, FieldError> {
        self.table_with_key(pool, String::new())
    }

    /// The table for clients, with the secret that they encrypt hints with if it has fill.
    pub fn table_with_key(&self, pool: PoolName, key: String) -> Result<Table, FieldError> {
        let mut settings = self.spec()?.settings()?;
        settings.fill = settings.fill.map(|_| Fill {
            key,
            ..Fill::default()
        });
        let mut members = Vec::with_capacity(self.members.len());
        for member in &self.members {
            let Some(address) = &member.address else {
                continue;
            };
            let allocation = member.allocation()?;
            members.push(Member {
                name: allocation.name,
                address: address.parse().map_err(|error| member.error(error))?,
                zone: member.zone.clone(),
                phase: member.phase.into(),
                intervals: allocation.serving,
            });
        }
        let Annex { steering, records } = self.annex();
        let spec = TableSpec {
            pool,
            step: self.step,
            settings,
            members,
            steering,
            records,
        };
        Table::new(spec).map_err(|error| FieldError::new("status.table", error))
    }
}

impl StoredMember {
    fn allocation(&self) -> Result<Allocation, FieldError> {
        let cells = |text: Option<&String>| {
            let text = text.unwrap_or(&self.intervals);
            text.parse::<Intervals>().map_err(|error| self.error(error))
        };
        Ok(Allocation {
            name: self.name.clone(),
            reserved: cells(self.reserved.as_ref())?,
            serving: cells(None)?,
            pace: self.pace.clone(),
            tuned: self.tuned,
            absent_since: self.absent_since,
            replaceable: self.replaceable,
        })
    }

    fn error(&self, problem: impl ToString) -> FieldError {
        FieldError::new(format!("status.table.members[{}]", self.name), problem)
    }
}

fn annex(annex: &Annex) -> Option<String> {
    (*annex != Annex::default()).then(|| json(annex))
}

/// Going through a `Value` sorts the keys of any map, so that equal things give equal text.
fn json(value: &impl Serialize) -> String {
    serde_json::to_value(value)
        .unwrap_or(Value::Null)
        .to_string()
}
