//! The wire form: round trips, damaged input, and recorded messages that every release must read.

use std::collections::HashSet;

use envoy_types::pb::envoy::config::endpoint::v3::ClusterLoadAssignment;
use envoy_types::pb::envoy::service::load_stats::v3::LoadStatsRequest;
use hitlane_routing::report::{ContentReport, Flow, MemberReport};
use hitlane_routing::settings::Group;
use hitlane_routing::sizing::{Blame, Cause, Culprits, Sample, Sampled};
use hitlane_routing::table::moves::Proposal;
use hitlane_routing::{CacheStatus, signal::Source};
use hitlane_routing::{
    Counts, Intervals, Member, Phase, Report, Table, TableSpec, TrafficReport, fill,
};
use hitlane_xds::wire::{self, HITLANE, ReceivedReport, encode_report, encode_table};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use prost::Message;

use crate::support::{pool, spec};

fn intervals() -> impl Strategy<Value = Intervals> {
    let range = (0..1u64 << 52, 0..1u64 << 40).prop_map(|(start, length)| start..start + length);
    vec(range, 0..4).prop_map(Intervals::from_iter)
}

fn member() -> impl Strategy<Value = Member> {
    // Few hosts and ports, so that members often share an address.
    let host = select(
        &[
            "127.0.0.1",
            "127.0.0.2",
            "[::1]",
            "[fd00::7]",
            "cache.example.com",
        ][..],
    );
    let phase = select(&[Phase::Warming, Phase::Active, Phase::Draining, Phase::Down][..]);
    (
        "[a-z]{1,8}",
        host,
        1..4u16,
        prop::option::of("[ab\"é]{1,2}"),
        phase,
        intervals(),
    )
        .prop_map(|(name, host, port, zone, phase, intervals)| Member {
            name,
            address: format!("{host}:{port}").parse().unwrap(),
            zone,
            phase,
            intervals,
        })
}

fn any_spec() -> impl Strategy<Value = TableSpec> {
    (vec(member(), 0..12), any::<u64>(), any::<String>()).prop_map(|(members, step, header)| {
        let mut spec = TableSpec {
            members,
            step,
            ..spec(0)
        };
        spec.settings.key.group = Some(Group::Header(header));
        spec
    })
}

fn counts(n: [u64; 9]) -> Counts {
    let [
        requests,
        hits,
        misses,
        unknown,
        errors,
        copies,
        copy_misses,
        bytes,
        latency_micros,
    ] = n;
    Counts {
        fills: 0,
        server_errors: 0,
        requests,
        hits,
        misses,
        unknown,
        errors,
        copies,
        copy_misses,
        bytes,
        latency_micros,
    }
}

fn any_report() -> impl Strategy<Value = Report> {
    prop_oneof![
        any_traffic().prop_map(Report::from),
        vec(any_agent_report(), 0..3).prop_map(Report::Agent),
        Just(Report::SilentClients)
    ]
}

fn any_agent_report() -> impl Strategy<Value = fill::AgentReport> {
    use fill::{Ability::*, Problem, transfer::Progress};
    let abilities = &[
        Proven,
        Unproven,
        Unable(Problem::NoKey),
        Unable(Problem::Unconfigured),
    ][..];
    let progress = any::<(u64, u64, bool)>().prop_map(|(done, total, is_over)| Progress {
        done,
        total,
        is_over,
    });
    (
        any::<String>(),
        select(abilities),
        prop::option::of(progress),
    )
        .prop_map(|(member, ability, transfer)| fill::AgentReport {
            objects: member.len() as u64,
            member,
            ability,
            transfer,
            config: None,
        })
}

fn any_traffic() -> impl Strategy<Value = TrafficReport> {
    let count = || prop_oneof![Just(0), any::<u64>()];
    let member =
        (any::<String>(), prop::array::uniform9(count())).prop_map(|(name, n)| MemberReport {
            name,
            counts: Counts {
                fills: n[0] / 2,
                server_errors: n[1] / 3,
                ..counts(n)
            },
        });
    let flow = (any::<String>(), any::<u8>(), prop::array::uniform4(count())).prop_map(
        |(member, class, [sent, answered, hits, misses])| Flow {
            member,
            class,
            sent,
            answered,
            hits,
            misses,
        },
    );
    (
        any::<Option<String>>(),
        vec((member, 0..=Source::ALL.len()), 0..6),
        vec(flow, 0..3),
        vec(prop::array::uniform3(count()), 0..3),
        prop::array::uniform4(count()),
    )
        .prop_map(|(zone, members, flows, contents, counts)| {
            let [step, requests, far, after] = counts;
            let with_source = |(member, place)| (member, Source::ALL.get::<usize>(place).copied());
            let (members, signals) = members.into_iter().map(with_source).unzip();
            let content = |[content, readers, bytes]: [u64; 3]| ContentReport {
                content,
                requests: readers | (content % 2),
                readers,
                bytes,
            };
            TrafficReport {
                copy_fetches: Vec::new(),
                sampled: (far % 2 == 0).then(|| Sampled {
                    samples: vec![Sample {
                        id: far,
                        time: after,
                        bytes: requests,
                        cache_status: [CacheStatus::Hit, CacheStatus::Miss, CacheStatus::Expired]
                            [step as usize % 3],
                        lifetime: Some(step as u32).filter(|&it| it > 0),
                        class: after as u8,
                        is_nginx: step % 2 == 0,
                    }],
                    culprits: Culprits(
                        [(
                            Cause::Vary,
                            Blame {
                                requests,
                                names: [("a".into(), step)].into(),
                            },
                        )]
                        .into(),
                    ),
                }),
                responses: hitlane_routing::report::Responses {
                    total: far,
                    errors: far / 2,
                    shed: far / 3,
                },
                ejected: Vec::from_iter((after % 3 == 0).then(|| "a".into())),
                stripes: Vec::from_iter((step % 4 == 0).then(|| {
                    hitlane_routing::stripes::Evidence {
                        member: "a".into(),
                        size: Some(step),
                        near: (requests, 1),
                        reversed: 2,
                        far: (2, far),
                        mixes: step % 8 == 0,
                    }
                })),
                fill: fill::Searches {
                    gives_hints: step % 2 == 0,
                    searches: step / 2,
                    finds: step / 3,
                },
                zone,
                members,
                signals,
                step,
                proposals: Vec::from_iter((step % 3 == 0).then(|| Proposal {
                    key: far,
                    after,
                    from: "a".into(),
                    to: (after % 2 == 0).then(|| "b".into()),
                })),
                flows,
                contents: contents.into_iter().map(content).collect(),
            }
        })
}

fn read_table(bytes: &[u8]) -> Result<TableSpec, wire::WireError> {
    wire::read_table(bytes.to_vec().into())
}

fn decode_table(assignment: &ClusterLoadAssignment) -> Result<TableSpec, wire::WireError> {
    read_table(&assignment.encode_to_vec())
}

fn written(report: TrafficReport) -> LoadStatsRequest {
    encode_report(&pool(), None, Some(&report.into()))
}

fn read_report(bytes: &[u8]) -> Result<Option<Report>, wire::WireError> {
    ReceivedReport::decode(bytes)?.report()
}

proptest! {
    #![proptest_config(hitlane_testkit::seeded(256))]

    #[test]
    fn a_table_comes_back_as_it_went(spec in any_spec()) {
        prop_assert_eq!(read_table(&encode_table(&spec).encode_to_vec()).unwrap(), spec);
    }

    #[test]
    fn a_report_comes_back_as_it_went(report in any_report()) {
        let bytes = encode_report(&pool(), Some("c"), Some(&report)).encode_to_vec();
        let received = ReceivedReport::decode(&bytes[..]).unwrap();
        prop_assert_eq!(received.source().unwrap(), (pool(), "c"));
        prop_assert_eq!(received.report().unwrap(), Some(report));
    }

    #[test]
    fn endpoints_keep_to_envoys_rules(spec in any_spec()) {
        let assignment = encode_table(&spec);
let mut localities = HashSet::new();
let mut addresses = HashSet::new();
let mut weights = 0;
        for locality in &assignment.endpoints {
            prop_assert!(localities.insert(&locality.locality));
            for endpoint in &locality.lb_endpoints {
                let address = format!("{:?}", endpoint.host_identifier);
                prop_assert!(!address.contains("example.com") && addresses.insert(address));
                let weight = endpoint.load_balancing_weight.unwrap().value;
                prop_assert!(weight > 0);
                weights += u64::from(weight);
            }
        }
        prop_assert!(u32::try_from(weights).is_ok());
    }

    #[test]
    fn a_table_that_is_cut_short_is_never_taken_for_a_smaller_one(spec in any_spec(), at: Index) {
        let bytes = encode_table(&spec).encode_to_vec();
        prop_assert!(read_table(&bytes[..at.index(bytes.len())]).is_err());
    }

    #[test]
    fn whatever_is_read_from_damaged_bytes_is_well_formed(damage in vec(any::<(Index, u8)>(), 1..4)) {
        let damaged = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            bytes
        };
        if let Ok(table) = read_table(&damaged(TABLE)).and_then(|spec| Ok(Table::new(spec)?)) {
            prop_assert_eq!(&decode_table(&encode_table(table.spec())).unwrap(), table.spec());
        }
        if let Ok(Some(report)) = read_report(&damaged(REPORT)) {
            let again = encode_report(&pool(), None, Some(&report)).encode_to_vec();
            prop_assert_eq!(read_report(&again).unwrap(), Some(report));
        }
    }
}

#[test]
fn a_malformed_endpoint_is_refused_with_the_cause() {
    for (key, value, cause) in [
        ("intervals", "9-3", "intervals: \"9-3\" is not an interval"),
        ("intervals", "0-999999", "overlap"),
        ("phase", "Asleep", "phase: unknown variant"),
        ("position", "1", "members: expected each of 2 once"),
    ] {
        let mut assignment = encode_table(&spec(2));
        let metadata = assignment.endpoints[1].lb_endpoints[0]
            .metadata
            .as_mut()
            .unwrap();
        let section = metadata.filter_metadata.get_mut(HITLANE).unwrap();
        section
            .fields
            .extend(wire::values::fields([(key, value)]).fields);
        let error = decode_table(&assignment)
            .and_then(|spec| Ok(Table::new(spec)?))
            .unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn no_table_on_the_wire_has_the_agents_secret() {
    let mut spec = spec(1);
    let fill = spec.settings.fill.insert(Default::default());
    (fill.key, fill.secret) = ("for-clients".into(), "for-agents".into());
    let bytes = encode_table(&spec).encode_to_vec();
    let text = String::from_utf8_lossy(&bytes);
    assert!(text.contains("for-clients") && !text.contains("for-agents"));
}

#[test]
fn a_report_of_absurdly_many_members_is_refused() {
    let report = TrafficReport {
        members: vec![MemberReport::default(); 100_000],
        ..TrafficReport::default()
    };
    let bytes = written(report).encode_to_vec();
    assert!(
        read_report(&bytes)
            .unwrap_err()
            .to_string()
            .contains("too many members")
    );
}

#[test]
fn a_report_with_overlong_text_is_refused() {
    let edits: [fn(&mut TrafficReport, String); 3] = [
        |report, text| report.zone = Some(text),
        |report, text| report.members[0].name = text,
        |report, text| report.flows[0].member = text,
    ];
    for edit in edits {
        let is_read = [512, 513].map(|length| {
            let mut report = recorded_report();
            edit(&mut report, "x".repeat(length));
            read_report(&written(report).encode_to_vec()).is_ok()
        });
        assert_eq!(is_read, [true, false]);
    }
}

/// Recorded from release 0.1. Never record these again: add new ones beside them.
const TABLE: &[u8] = include_bytes!("../fixtures/table-0.1.pb");
const REPORT: &[u8] = include_bytes!("../fixtures/report-0.1.pb");

fn recorded_table() -> TableSpec {
    let member = |name: &str, address: &str, zone: Option<&str>, phase, now: &str| Member {
        name: name.into(),
        address: address.parse().unwrap(),
        zone: zone.map(Into::into),
        phase,
        intervals: now.parse().unwrap(),
    };
    let members = vec![
        member("a", "127.0.0.1:80", Some("west"), Phase::Active, "0-100000"),
        member("b", "[::1]:8080", None, Phase::Warming, "100000-120000"),
        member(
            "c",
            "cache.example.com:80",
            Some("east"),
            Phase::Draining,
            "200000-300000",
        ),
        member("d", "127.0.0.4:80", Some("east"), Phase::Down, ""),
    ];
    let mut spec = TableSpec {
        members,
        step: 7,
        ..spec(0)
    };
    spec.settings.key.group = Some(Group::PathSegments(2));
    spec.settings.selection.window = 5;
    spec
}

fn recorded_report() -> TrafficReport {
    let mut report = TrafficReport {
        zone: Some("west".into()),
        step: 7,
        ..TrafficReport::default()
    };
    report.members = vec![MemberReport {
        name: "a".into(),
        counts: counts([90, 50, 30, 4, 5, 6, 2, 8000, 900]),
    }];
    report.flows = vec![Flow {
        member: "a".into(),
        class: 1,
        sent: 6,
        answered: 5,
        hits: 3,
        misses: 2,
    }];
    report
}

#[test]
fn recorded_messages_are_still_read() {
    assert_eq!(read_table(TABLE).unwrap(), recorded_table());
    assert_eq!(read_report(REPORT).unwrap(), Some(recorded_report().into()));
}

#[test]
fn recorded_messages_are_still_what_is_written() {
    // The first locality holds the settings, which may gain fields. Readers need no `next` and no `band`.
    let mut recorded = ClusterLoadAssignment::decode(TABLE).unwrap();
    let endpoints = (recorded.endpoints.iter_mut()).flat_map(|it| &mut it.lb_endpoints);
    for metadata in endpoints.flat_map(|it| &mut it.metadata) {
        let own = metadata.filter_metadata.get_mut(HITLANE).unwrap();
        own.fields.remove("next");
    }
    assert_eq!(
        encode_table(&recorded_table()).endpoints[1..],
        recorded.endpoints[1..]
    );
    let recorded = format!("{:?}", LoadStatsRequest::decode(REPORT).unwrap());
    assert_eq!(
        format!("{:?}", written(recorded_report())),
        recorded.replace(r#"\"band\":[9,8,7],"#, "")
    );
}
