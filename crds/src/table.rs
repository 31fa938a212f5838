//! A pool's table as it stands in status.
//!
//! It holds everything that clients route by, so that any replica of the operator, and
//! `kubectl hitlane`, can build the same [`Table`] from one object.

use std::collections::HashMap;

use hitlane_routing::{
    Allocation, Intervals, Member, MemberSpec, Plan, PoolName, Steering, Table, TableSpec,
    plan::{Pace, Tuned},
    settings::Fill,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{ContentPoolSpec, FieldError, Phase};

/// The stored table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct StoredTable {
    /// The last valid spec, as JSON.
    pub spec: String,
    /// Counts the changes of what members serve.
    pub step: u64,
    /// The members, present or briefly absent.
    pub members: Vec<StoredMember>,
    /// As JSON: the hot keys, those that trials have moved, former owners for fill, purges' holds, and what the `Fuzzy` and `Lyapunov` strategies need.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub steering: Option<String>,
}

/// One member of the stored table. What has its usual value is left out, to keep the object small.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct StoredMember {
    /// Its identity.
    pub name: String,
    /// Where it listens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Its zone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// Its phase.
    pub phase: Phase,
    /// The cells that it serves.
    pub intervals: String,
    /// The cells that are its own, if they differ.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reserved: Option<String>,
    /// The schedule of its handoff.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<HashMap<String, u64>>")]
    pub pace: Option<Pace>,
    /// What tuning has made of its weight.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<crate::Tuned>")]
    pub tuned: Option<Tuned>,
    /// When it vanished, in milliseconds since the epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub absent_since: Option<u64>,
    /// Whether a newcomer may inherit its cells once it is going.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub replaceable: bool,
}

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
            steering: advice(steering),
        }
    }

    /// The spec that is in force.
    pub fn spec(&self) -> Result<ContentPoolSpec, FieldError> {
        serde_json::from_str(&self.spec)
            .map_err(|error| FieldError::new("status.table.spec", error))
    }

    /// The plan that was stored.
    pub fn plan(&self) -> Result<Plan, FieldError> {
        let steering = self.steering();
        Ok(Plan {
            step: self.step,
            fill: steering.fill,
            moves: steering.moves,
            purges: steering.purges,
            members: self
                .members
                .iter()
                .map(StoredMember::allocation)
                .collect::<Result<_, _>>()?,
        })
    }

    /// What stands in `steering`.
    pub fn read_steering(&self) -> Result<Steering, FieldError> {
        serde_json::from_str(self.steering.as_deref().unwrap_or("{}"))
            .map_err(|error| FieldError::new("status.table.steering", error))
    }

    /// The stored steering. If that cannot be read, every member that is out of service is taken to owe purges.
    pub fn steering(&self) -> Steering {
        self.read_steering().unwrap_or_else(|_| {
            let down = self.members.iter().filter(|it| it.phase == Phase::Down);
            let mut steering = Steering::default();
            steering.purges.absent = down.map(|it| it.name.clone()).collect();
            steering
        })
    }

    /// Replaces the advice.
    pub fn set_steering(&mut self, steering: &Steering) {
        self.steering = advice(steering);
    }

    /// The table that the pool's clients route by.
    pub fn table(&self, pool: PoolName) -> Result<Table, FieldError> {
        self.table_with_key(pool, String::new())
    }

    /// The table for clients, with the secret that they encrypt hints with if it has fill.
    pub fn table_with_key(&self, pool: PoolName, key: String) -> Result<Table, FieldError> {
        let mut settings = self.spec()?.settings()?;
        settings.fill = settings.fill.map(|_| Fill { key });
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
        let spec = TableSpec {
            pool,
            step: self.step,
            settings,
            members,
            steering: self.steering(),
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

fn advice(steering: &Steering) -> Option<String> {
    (*steering != Steering::default()).then(|| json(steering))
}

/// Going through a `Value` sorts the keys of any map, so that equal things give equal text.
fn json(value: &impl Serialize) -> String {
    serde_json::to_value(value)
        .unwrap_or(Value::Null)
        .to_string()
}
