//! The server as any xDS client sees it.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use envoy_types::pb::envoy::config::cluster::v3::Cluster;
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::{DiscoveryRequest, DiscoveryResponse};
use envoy_types::pb::envoy::service::load_stats::v3::LoadStatsRequest;
use futures::channel::mpsc;
use hitlane_routing::TrafficReport;
use hitlane_xds::wire::{CLUSTERS, ENDPOINTS, NODE_CLUSTERS, USER_AGENT, encode_report, values};
use hitlane_xds::{Denied, Server};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use tokio::time::{sleep, timeout};
use tonic::Code;

use crate::support::*;

struct Stream {
    requests: mpsc::UnboundedSender<Result<Frame<Bytes>, Infallible>>,
    responses: hyper::body::Incoming,
    buffer: Vec<u8>,
}

fn connect(server: &Server) -> tokio::io::DuplexStream {
    let (near, far) = tokio::io::duplex(1 << 16);
    let server = server.clone();
    tokio::spawn(async move { server.serve_connection(far).await });
    near
}

impl Stream {
    async fn open(server: &Server) -> Self {
        let ads = "envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources";
        Self::call(server, http::Request::post(format!("http://xds/{ads}"))).await
    }

    /// A stream that has asked for the pool's endpoints, and had them.
    async fn following(server: &Server) -> Self {
        let mut stream = Self::open(server).await;
        stream.ask(ENDPOINTS, &["shop/assets"]);
        stream.next().await.unwrap();
        stream
    }

    async fn call(server: &Server, request: http::request::Builder) -> Self {
        let io = TokioIo::new(connect(server));
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), io)
                .await
                .unwrap();
        tokio::spawn(connection);
        let (requests, body) = mpsc::unbounded();
        let response = sender
            .send_request(request.body(StreamBody::new(body)).unwrap())
            .await;
        Self {
            requests,
            responses: response.unwrap().into_body(),
            buffer: Vec::new(),
        }
    }

    fn ask(&self, type_url: &str, names: &[&str]) {
        let metadata = Some(values::fields([(NODE_CLUSTERS, "shop/assets/picker")]));
        self.send(&DiscoveryRequest {
            node: Some(Node {
                metadata,
                ..Node::default()
            }),
            type_url: type_url.into(),
            resource_names: names.iter().map(ToString::to_string).collect(),
            ..DiscoveryRequest::default()
        });
    }

    fn refuse(&self) {
        self.send(&DiscoveryRequest {
            error_detail: Some(Default::default()),
            ..DiscoveryRequest::default()
        });
    }

    fn send(&self, request: &impl Message) {
        let message = request.encode_to_vec();
        let framed = [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat();
        self.requests
            .unbounded_send(Ok(Frame::data(framed.into())))
            .unwrap();
    }

    async fn next(&mut self) -> Result<DiscoveryResponse, Code> {
        loop {
            if let [0, a, b, c, d, rest @ ..] = &self.buffer[..]
                && let Some(message) = rest.get(..u32::from_be_bytes([*a, *b, *c, *d]) as usize)
            {
                let response = DiscoveryResponse::decode(message);
                let used = 5 + message.len();
                self.buffer.drain(..used);
                return Ok(response.unwrap());
            }
            match self
                .responses
                .frame()
                .await
                .unwrap()
                .unwrap()
                .into_trailers()
            {
                Ok(trailers) => {
                    return Err(tonic::Status::from_header_map(&trailers).unwrap().code());
                }
                Err(frame) => self.buffer.extend(frame.into_data().unwrap()),
            }
        }
    }

    async fn stays_silent(&mut self) -> bool {
        timeout(Duration::from_millis(300), self.next())
            .await
            .is_err()
    }
}

#[tokio::test]
async fn a_change_of_members_sends_endpoints_and_leaves_the_cluster_alone() {
    let (server, _) = server();
    server.publish(&pool(), table(2));
    let mut stream = Stream::open(&server).await;
    stream.ask(CLUSTERS, &[]);
    let clusters = stream.next().await.unwrap().resources;
    assert_eq!(
        Cluster::decode(&clusters[0].value[..]).unwrap().name,
        "shop/assets/picker"
    );
    stream.ask(ENDPOINTS, &["shop/assets"]);
    assert_eq!(stream.next().await.unwrap().type_url, ENDPOINTS);

    stream.ask(CLUSTERS, &[]);
    stream.ask(ENDPOINTS, &["shop/assets"]);
    stream.ask("type.googleapis.com/envoy.config.listener.v3.Listener", &[]);
    assert!(
        stream.stays_silent().await,
        "an ACK or an unknown type gets no answer"
    );
    server.publish(&pool(), table(3));
    assert_eq!(stream.next().await.unwrap().type_url, ENDPOINTS);
    assert!(stream.stays_silent().await);
}

#[tokio::test]
async fn a_replica_that_is_still_starting_deletes_no_cluster() {
    let (server, _) = server();
    let mut stream = Stream::open(&server).await;
    stream.ask(CLUSTERS, &["shop/assets"]);
    assert!(stream.stays_silent().await);
    server.publish(&pool(), table(2));
    assert_eq!(stream.next().await.unwrap().resources.len(), 1);
}

#[tokio::test]
async fn a_long_stream_outlasts_an_outage_but_not_its_token() {
    let (_, host) = server();
    let server = Server::rechecking_every(Duration::from_millis(50), host.clone());
    server.publish(&pool(), table(1));
    let mut stream = Stream::following(&server).await;

    host.decide(|_| Err(Denied::Unavailable("the API server is away".into())));
    until_stats(&server, |it| it.denied >= 3).await;
    assert!(stream.stays_silent().await);
    host.decide(|_| Err(Denied::Unauthenticated("the pod is gone".into())));
    assert_eq!(stream.next().await, Err(Code::Unauthenticated));
}

#[tokio::test]
async fn each_pool_of_a_stream_is_authorised() {
    let (server, host) = server();
    let mut stream = Stream::open(&server).await;
    stream.ask(ENDPOINTS, &["shop/mine"]);
    stream.next().await.unwrap();
    server.publish(&pool(), table(1));
    host.decide(|_| Err(Denied::Forbidden("not yours".into())));
    stream.ask(ENDPOINTS, &["shop/mine", "shop/assets"]);
    assert_eq!(stream.next().await, Err(Code::PermissionDenied));
}

#[tokio::test]
async fn bad_requests_end_the_stream_with_a_reason() {
    let (server, _) = server();
    let long = "x".repeat(300 << 10);
    for (names, code) in [
        (vec!["Not A Pool"], Code::InvalidArgument),
        (vec!["a"; 257], Code::ResourceExhausted),
        (vec![long.as_str()], Code::ResourceExhausted),
    ] {
        let mut stream = Stream::open(&server).await;
        stream.ask(ENDPOINTS, &names);
        assert_eq!(stream.next().await, Err(code));
    }
}

#[tokio::test]
async fn a_connection_that_proves_nothing_is_closed() {
    let (server, _) = server();
    let _mute = connect(&server);
    let _anonymous = Stream::open(&server).await;
    until_stats(&server, |it| it.connections == 2).await;
    until_stats(&server, |it| it.connections == 0).await;
}

#[tokio::test]
async fn nothing_queues_up_for_a_client_that_does_not_read() {
    let (server, _) = server();
    let _stream = Stream::following(&server).await;
    // Each is about 170 KB, and the client's window is 2 MB.
    let mut spec = spec(1000);
    for step in 0..30 {
        spec.step = step;
        server.publish(
            &pool(),
            hitlane_routing::Table::new(spec.clone()).unwrap().into(),
        );
        sleep(Duration::from_millis(10)).await;
    }
    assert!(server.stats().pushes < 22, "{:?}", server.stats());
}

#[tokio::test]
async fn a_client_that_is_not_let_in_gets_no_response_and_refuses_none() {
    let (server, host) = server();
    host.decide(|_| Err(Denied::Unauthenticated("no token".into())));
    let mut stream = Stream::open(&server).await;
    stream.ask(ENDPOINTS, &[]);
    stream.refuse();
    stream.ask(ENDPOINTS, &["shop/assets"]);
    assert_eq!(stream.next().await, Err(Code::Unauthenticated));
    assert_eq!((server.stats().pushes, server.stats().nacks), (0, 0));
}

#[tokio::test]
async fn one_response_is_refused_at_most_once() {
    let (server, _) = server();
    let mut stream = Stream::following(&server).await;
    (0..5).for_each(|_| stream.refuse());
    stream.ask(ENDPOINTS, &["shop/other"]);
    stream.next().await.unwrap();
    assert_eq!(server.stats().nacks, 1);
}

#[tokio::test]
async fn a_bad_report_does_not_end_a_followers_stream() {
    let (server, host) = server();
    let lrs = "http://xds/envoy.service.load_stats.v3.LoadReportingService/StreamLoadStats";
    let request = http::Request::post(lrs).header("authorization", "Bearer replica");
    let stream = Stream::call(&server, request).await;
    stream.send(&LoadStatsRequest {
        node: Some(Node {
            id: "follower".into(),
            cluster: "(relay)".into(),
            user_agent_name: USER_AGENT.into(),
            ..Node::default()
        }),
        cluster_stats: Vec::new(),
    });
    let zone = Some("x".repeat(1000));
    let bad = TrafficReport {
        zone,
        ..TrafficReport::default()
    }
    .into();
    for (client, report) in [("bad", bad), ("", report(1)), ("good", report(1))] {
        stream.send(&encode_report(&pool(), Some(client), Some(&report)));
    }
    host.until(|heard| heard.reports.keys().eq(["good"])).await;
    assert_eq!(server.stats().relay_dropped, 2);
}

#[tokio::test]
async fn handshakes_count_against_the_limit_on_connections() {
    let (server, _) = server();
    for _ in 0..20_003 {
        let server = server.clone();
        let never = std::future::pending::<Option<tokio::io::Empty>>();
        tokio::spawn(async move { server.serve_after(never).await });
    }
    until_stats(&server, |it| it.refused_connections == 3).await;
    assert_eq!(server.stats().connections, 20_000);
}
