use std::net::IpAddr;

use hickory_proto::op::{Edns, Message, OpCode, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use hitlane_routing::{Key, MemberSpec, PoolName, Report, Settings, Table};
use hitlane_testkit::new_table;
use hitlane_xds::{Denied, Grant, Host, Server};

use super::*;

const CONTENT: &str = "x.assets.shop.hitlane.internal.";

struct NoClients;

impl Host for NoClients {
    async fn authorize(&self, _: Option<&str>, _: &PoolName) -> Result<Grant, Denied> {
        Err(Denied::Forbidden("DNS only".into()))
    }
    fn report(&self, _: &PoolName, _: &str, _: Report) {}
    fn disconnected(&self, _: &PoolName, _: &str) {}
}

fn members(addresses: &[&str]) -> Vec<MemberSpec> {
    let member =
        |(n, address): (usize, &&str)| MemberSpec::new(format!("m{n}"), address.parse().unwrap());
    addresses.iter().enumerate().map(member).collect()
}

fn publish(members: &[MemberSpec]) -> (Server, Arc<Table>) {
    let table = new_table(members, Settings::default());
    let pool = "shop/assets".parse().unwrap();
    let server = Server::new(Arc::new(NoClients));
    server.publish(&pool, table.clone());
    (server, table)
}

fn zone(members: &[MemberSpec]) -> Zone {
    Zone::new(DEFAULT_SUFFIX, publish(members).0).unwrap()
}

fn query(name: &str, kind: RecordType) -> Message {
    let mut message = Message::query();
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(Name::from_ascii(name).unwrap(), kind));
    message
}

async fn send(zone: &Zone, message: &Message) -> Message {
    let answer = zone
        .answer(&message.to_vec().unwrap(), Transport::Udp)
        .await
        .unwrap();
    Message::from_vec(&answer).unwrap()
}

fn addresses(answer: &Message) -> Vec<IpAddr> {
    answer
        .answers
        .iter()
        .filter_map(|record| record.data.ip_addr())
        .collect()
}

#[tokio::test]
async fn a_content_resolves_to_its_owner_alone_in_any_letter_case() {
    let mut members = members(&["127.0.0.1:80", "127.0.0.2:80", "[::1]:80", "127.0.0.4:80"]);
    members[3].ready = false;
    let (server, table) = publish(&members);
    let zone = Zone::new("Hitlane.Internal.", server).unwrap();
    let mut seen = std::collections::BTreeSet::new();
    for n in 0..100 {
        let name = format!("Video{n}.aSSets.SHOP.hitlane.INTERNAL.");
        let mut found = Vec::new();
        for kind in [RecordType::A, RecordType::AAAA] {
            let answer = send(&zone, &query(&name, kind)).await;
            assert_eq!(answer.metadata.response_code, ResponseCode::NoError);
            assert!(answer.metadata.authoritative && !answer.metadata.recursion_available);
            assert_eq!(answer.queries[0].name.to_ascii(), name);
            found.extend(addresses(&answer));
        }
        let owner = table
            .owner(Key::of_label(format!("video{n}").as_bytes()).content)
            .unwrap();
        assert_eq!(found, [owner.address.ip().unwrap()]);
        seen.insert(owner.name.as_str());
    }
    assert_eq!(Vec::from_iter(seen), ["m0", "m1", "m2"]);
}

#[tokio::test]
async fn negative_answers_tell_no_such_name_from_no_such_record() {
    use ResponseCode::{NXDomain, NoError, Refused};
    let zone = zone(&members(&["127.0.0.1:80"]));
    for (name, kind, code) in [
        (CONTENT, RecordType::AAAA, NoError),
        (CONTENT, RecordType::MX, NoError),
        ("assets.shop.hitlane.internal.", RecordType::A, NoError),
        ("shop.hitlane.internal.", RecordType::A, NoError),
        ("hitlane.internal.", RecordType::A, NoError),
        ("x.other.shop.hitlane.internal.", RecordType::A, NXDomain),
        ("y.x.assets.shop.hitlane.internal.", RecordType::A, NXDomain),
        ("other.hitlane.internal.", RecordType::A, NXDomain),
        ("*.hitlane.internal.", RecordType::A, NXDomain),
        ("hitlane.internal.", RecordType::AXFR, Refused),
        ("internal.", RecordType::A, Refused),
        ("example.com.", RecordType::A, Refused),
    ] {
        let answer = send(&zone, &query(name, kind)).await;
        assert_eq!(
            (answer.metadata.response_code, answer.answers.len()),
            (code, 0),
            "{name} {kind}"
        );
        let soas = answer
            .authorities
            .iter()
            .filter(|record| record.record_type() == RecordType::SOA);
        assert_eq!(soas.count(), usize::from(code != Refused), "{name} {kind}");
    }
}

#[tokio::test]
async fn a_pool_with_no_healthy_member_is_a_server_failure() {
    let mut members = members(&["127.0.0.1:80"]);
    members[0].ready = false;
    let answer = send(&zone(&members), &query(CONTENT, RecordType::A)).await;
    assert_eq!(answer.metadata.response_code, ResponseCode::ServFail);
}

#[tokio::test]
async fn a_member_given_by_name_is_resolved() {
    let zone = zone(&members(&["localhost:80"]));
    let answer = send(&zone, &query(CONTENT, RecordType::A)).await;
    assert_eq!(addresses(&answer), [IpAddr::from([127, 0, 0, 1])]);
}

#[tokio::test]
async fn a_name_that_stops_resolving_keeps_its_last_addresses() {
    let hosts = hosts::Hosts::default();
    let start = tokio::time::Instant::now();
    let ip = |last: u8| IpAddr::from([127, 0, 0, last]);
    for (second, found, expected) in [
        (0, None, None),
        (10, Some(1), Some(1)),
        (20, None, Some(1)),
        (30, None, Some(1)),
        (40, Some(2), Some(2)),
        (4000, None, None),
    ] {
        let resolve = std::future::ready(found.map(|last| [ip(last)].into()));
        let now = start + Duration::from_secs(second);
        let addresses = hosts.lookup("cache", now, resolve).await;
        assert_eq!(
            addresses.first().copied(),
            expected.map(ip),
            "at {second} s"
        );
    }
}

#[test]
fn a_name_cannot_smuggle_in_a_forbidden_address() {
    let found = ["169.254.0.1", "::ffff:169.254.0.1", "fe80::1", "127.0.0.1"];
    let allowed = hosts::allowed(found.iter().map(|ip| ip.parse().unwrap()));
    assert_eq!(allowed, [IpAddr::from([127, 0, 0, 1])]);
}

#[tokio::test]
async fn odd_messages_get_the_proper_error_or_nothing() {
    let zone = zone(&members(&["127.0.0.1:80"]));
    let good = query(CONTENT, RecordType::A);
    let code = async |edit: fn(&mut Message)| {
        let mut message = good.clone();
        edit(&mut message);
        u16::from(send(&zone, &message).await.metadata.response_code)
    };
    assert_eq!(
        code(|m| m.metadata.op_code = OpCode::Notify).await,
        4,
        "not implemented"
    );
    assert_eq!(code(|m| m.queries.clear()).await, 1, "format error");
    assert_eq!(
        code(|m| _ = m.edns.insert(Edns::new()).set_version(1)).await,
        16,
        "bad version"
    );

    let bytes = good.to_vec().unwrap();
    for length in 0..bytes.len() {
        let answer = zone.answer(&bytes[..length], Transport::Udp).await;
        let code = answer.map(|answer| Message::from_vec(&answer).unwrap().metadata.response_code);
        assert_eq!(code, (length >= 12).then_some(ResponseCode::FormErr));
    }
    let answer = zone.answer(&bytes, Transport::Udp).await.unwrap();
    assert_eq!(zone.answer(&answer, Transport::Udp).await, None);
}

#[tokio::test]
async fn one_port_serves_udp_and_pipelined_tcp() {
    let (server, _) = publish(&members(&["127.0.0.7:80"]));
    let any_port = "127.0.0.1:0".parse().unwrap();
    assert!(matches!(
        Dns::bind(any_port, "a b", server.clone()).await,
        Err(Error::Suffix(_))
    ));
    let dns = Dns::bind(any_port, "cdn.test", server).await.unwrap();
    let address = dns.local_addr();
    tokio::spawn(dns.run(CancellationToken::new()));
    let question = query("x.assets.shop.cdn.test.", RecordType::A)
        .to_vec()
        .unwrap();
    let check = |answer: &[u8]| {
        assert_eq!(
            addresses(&Message::from_vec(answer).unwrap()),
            [IpAddr::from([127, 0, 0, 7])]
        );
    };

    let udp = UdpSocket::bind(any_port).await.unwrap();
    udp.send_to(&question, address).await.unwrap();
    let mut buffer = [0; 512];
    let length = udp.recv(&mut buffer).await.unwrap();
    check(&buffer[..length]);

    let mut tcp = TcpStream::connect(address).await.unwrap();
    let framed = [&(question.len() as u16).to_be_bytes(), &question[..]].concat();
    tcp.write_all(&framed.repeat(2)).await.unwrap();
    for _ in 0..2 {
        let length = usize::from(tcp.read_u16().await.unwrap());
        tcp.read_exact(&mut buffer[..length]).await.unwrap();
        check(&buffer[..length]);
    }
}
