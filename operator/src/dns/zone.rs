//! From a query to its answer.

use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::op::{
    Edns, Header, Message, MessageType, Metadata, OpCode, Query, ResponseCode,
};
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinDecodable;
use hitlane_routing::address::is_dns_name;
use hitlane_routing::{Key, PoolName, Table};

use super::hosts::Hosts;

/// Seconds for which an answer, or the lack of one, may be cached. It is also how long clients go
/// on using a member after it has left.
const TTL: u32 = 5;

/// The largest UDP answer, which no path needs to fragment.
const MAX_UDP_BYTES: u16 = 1232;

/// How many of a content's candidates are tried, when their names do not resolve.
const MAX_CANDIDATES: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
}

pub struct Zone {
    apex: Name,
    soa: Record,
    tables: hitlane_xds::Server,
    hosts: Hosts,
}

/// What a name under the suffix stands for.
enum Node {
    Apex,
    /// A namespace or a pool. It has no records, but to deny that it exists would tell resolvers
    /// that nothing beneath it does (RFC 8020).
    Branch,
    Content(Arc<Table>, Key),
    Nothing,
}

impl Zone {
    /// `None` if `suffix` is not a domain name.
    pub fn new(suffix: &str, tables: hitlane_xds::Server) -> Option<Self> {
        let suffix = suffix
            .strip_suffix('.')
            .unwrap_or(suffix)
            .to_ascii_lowercase();
        let apex = Name::from_ascii(format!("{suffix}."))
            .ok()
            .filter(|_| is_dns_name(&suffix))?;
        let mailbox = apex.prepend_label("hostmaster").ok()?;
        // There are no secondaries, so only the last figure, the TTL of negative answers, is used.
        let soa = SOA::new(apex.clone(), mailbox, 1, 3600, 600, 86400, TTL);
        let soa = Record::from_rdata(apex.clone(), TTL, RData::SOA(soa));
        Some(Self {
            apex,
            soa,
            tables,
            hosts: Hosts::default(),
        })
    }

    /// The answer to a message, or `None` if it deserves none.
    pub async fn answer(&self, message: &[u8], transport: Transport) -> Option<Vec<u8>> {
        let asked = Header::from_bytes(message).ok()?.metadata;
        // Two servers that answered each other's answers would never stop.
        if asked.message_type != MessageType::Query {
            return None;
        }
        let mut answer = Message::response(asked.id, asked.op_code);
        answer.metadata = Metadata::response_from_request(&asked);
        let request = Message::from_vec(message).ok();
        answer.metadata.response_code = match &request {
            Some(request) => self.fill(request, &mut answer).await,
            None => ResponseCode::FormErr,
        };
        let room = request
            .map_or(0, |request| request.max_payload().min(MAX_UDP_BYTES))
            .max(512);
        let bytes = answer.to_vec().ok()?;
        if transport == Transport::Udp && bytes.len() > usize::from(room) {
            return answer.truncate().to_vec().ok();
        }
        Some(bytes)
    }

    async fn fill(&self, request: &Message, answer: &mut Message) -> ResponseCode {
        if request.edns.is_some() {
            answer
                .edns
                .insert(Edns::new())
                .set_max_payload(MAX_UDP_BYTES);
        }
        if request.metadata.op_code != OpCode::Query {
            return ResponseCode::NotImp;
        }
        let [query] = &request.queries[..] else {
            return ResponseCode::FormErr;
        };
        // Echoed as it came: some resolvers vary the letter case to detect forged answers.
        answer.add_query(query.clone());
        if request.version() != 0 {
            return ResponseCode::BADVERS;
        }
        let is_transfer = matches!(query.query_type, RecordType::AXFR | RecordType::IXFR);
        if query.query_class != DNSClass::IN || is_transfer || !self.apex.zone_of(&query.name) {
            return ResponseCode::Refused;
        }
        let (code, records) = match self.find(&query.name) {
            Node::Nothing => (ResponseCode::NXDomain, Vec::new()),
            Node::Branch => (ResponseCode::NoError, Vec::new()),
            Node::Apex => (ResponseCode::NoError, vec![self.soa.data.clone()]),
            Node::Content(table, key) => match self.owner(&table, key).await {
                Some(ips) => (
                    ResponseCode::NoError,
                    ips.iter().map(|&ip| ip.into()).collect(),
                ),
                // The name exists, and clients should try again soon.
                None => return ResponseCode::ServFail,
            },
        };
        answer.metadata.authoritative = true;
        answer.add_answers(
            records
                .into_iter()
                .filter_map(|data| record_for(query, data)),
        );
        if answer.answers.is_empty() {
            answer.add_authority(self.soa.clone());
        }
        code
    }

    fn find(&self, name: &Name) -> Node {
        let depth = name.iter().len() - self.apex.iter().len();
        let labels: Vec<&[u8]> = name.iter().take(depth).collect();
        let Some((namespace, rest)) = labels.split_last() else {
            return Node::Apex;
        };
        let text =
            |labels: &[&[u8]]| String::from_utf8_lossy(&labels.join(&b'.')).to_ascii_lowercase();
        let namespace = text(&[namespace]);
        let table = |pool: &[&[u8]]| {
            self.tables.table(&PoolName {
                namespace: namespace.clone(),
                name: text(pool),
            })
        };
        match rest.split_first() {
            None if self.tables.has_namespace(&namespace) => Node::Branch,
            None => Node::Nothing,
            Some((id, pool)) => match table(pool) {
                Some(table) => Node::Content(table, Key::of_label(id)),
                None => table(rest).map_or(Node::Nothing, |_| Node::Branch),
            },
        }
    }

    /// The addresses of one member only, whichever family was asked for: a client that got an A
    /// and an AAAA record from two members would send one content to both.
    async fn owner(&self, table: &Table, key: Key) -> Option<Arc<[IpAddr]>> {
        self.tables.note_silent_client(&table.spec().pool);
        let candidates: Vec<_> = table.candidates(key.content).take(MAX_CANDIDATES).collect();
        for member in candidates {
            let addresses = self.hosts.addresses(&member.address).await;
            if !addresses.is_empty() {
                return Some(addresses);
            }
        }
        None
    }
}

fn record_for(query: &Query, data: RData) -> Option<Record> {
    [data.record_type(), RecordType::ANY]
        .contains(&query.query_type)
        .then(|| Record::from_rdata(query.name.clone(), TTL, data))
}
