//! Puts everyday traffic through a sidecar on loopback, for the compiler to learn its hot paths from.

use std::collections::HashSet;
use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use hitlane_e2e::manifests;
use http::{Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Either, Full, StreamBody};
use hyper::body::{Body, Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::Zipf;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::process::Command;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

const MEMBERS: usize = 6;
const OBJECTS: f64 = 10_000.0;
const AT_ONCE: usize = 48;
const PATIENCE: Duration = Duration::from_secs(60);

const DATE: &str = "Thu, 01 Jan 2026 00:00:00 GMT";
static ZEROS: [u8; 300_000] = [0; 300_000];

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type Http = Client<HttpConnector, Full<Bytes>>;

/// Runs `sidecar` under `hitlane local`, sends it `requests`, and has it exit in good order.
pub async fn run(hitlane: &str, sidecar: &str, requests: usize) -> Result<()> {
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("pool.yaml"), start_pool().await?)?;
    let xds = listener().await?;
    let listen = listener().await?;
    let xds = { xds }.local_addr()?;
    let listen = { listen }.local_addr()?;
    let start = |command: &mut Command| command.kill_on_drop(true).spawn();
    let _operator = start(
        Command::new(std::path::absolute(hitlane)?)
            .current_dir(&folder)
            .args(["local", "--filename=pool.yaml", "--state=state"])
            .arg(format!("--xds={xds}")),
    )
    .with_context(|| format!("cannot start {hitlane}"))?;
    let mut proxy = start(Command::new(sidecar).args([
        "--pool=rehearsal",
        "--drain-delay=0s",
        &format!("--operator=http://{xds}"),
        &format!("--listen={listen}"),
    ]))
    .with_context(|| format!("cannot start {sidecar}"))?;

    tokio::select! {
        sent = load(listen, requests) => sent?,
        status = proxy.wait() => bail!("the sidecar ended early, with {}", status?),
    }

    let id = proxy.id().and_then(|id| Pid::from_raw(id.cast_signed()));
    kill_process(id.context("the sidecar has gone")?, Signal::TERM)?;
    let status = timeout(PATIENCE, proxy.wait()).await??;
    ensure!(status.success(), "the sidecar ended with {status}");
    Ok(())
}

async fn listener() -> Result<TcpListener> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?)
}

/// Starts the members, and gives their manifest.
async fn start_pool() -> Result<String> {
    let mut manifest = manifests::pool("rehearsal", &json!({})).to_string();
    for number in 0..MEMBERS {
        let listener = listener().await?;
        let address = listener.local_addr()?.to_string();
        let server = manifests::server(&format!("cache-{number}"), "rehearsal", &address);
        manifest += &format!("\n---\n{server}");
        tokio::spawn(serve(listener, number % 2 == 0));
    }
    Ok(manifest)
}

async fn serve(listener: TcpListener, as_varnish: bool) -> Result<()> {
    let seen = Arc::new(Mutex::new(HashSet::new()));
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let seen = seen.clone();
        let service = service_fn(move |request| answer(request, as_varnish, seen.clone()));
        let mut builder = http1::Builder::new();
        builder.title_case_headers(true);
        tokio::spawn(builder.serve_connection(TokioIo::new(stream), service));
    }
}

/// Most objects are small. A few are large enough to be spliced, or come in chunks.
async fn answer(
    request: Request<Incoming>,
    as_varnish: bool,
    seen: Arc<Mutex<HashSet<u32>>>,
) -> Result<Response<impl Body<Data = Bytes, Error = BoxError>>> {
    let (head, body) = request.into_parts();
    body.collect().await?;
    let object = head.uri.path().trim_matches(|c: char| !c.is_ascii_digit());
    let object: u32 = object.parse().unwrap_or_default();
    let hit = !seen.lock().await.insert(object);
    let mut response = Response::builder()
        .header(header::SERVER, "cache")
        .header(header::CONTENT_TYPE, "image/webp")
        .header(header::LAST_MODIFIED, DATE)
        .header(header::CONNECTION, "keep-alive")
        .header(header::ETAG, format!("\"{object:x}\""))
        .header(header::CACHE_CONTROL, "public, max-age=86400");
    response = if as_varnish {
        response
            .header(header::AGE, "17")
            .header(header::VIA, "1.1 varnish (Varnish/7.1)")
            .header("x-varnish", if hit { "32770 3" } else { "32770" })
    } else {
        response.header("x-cache-status", if hit { "HIT" } else { "MISS" })
    };
    let mut length = match object % 100 {
        99 => ZEROS.len(),
        90.. => 20_000,
        rest => 200 + 30 * rest as usize,
    };
    if head.headers.contains_key(header::IF_MODIFIED_SINCE) {
        response = response.status(StatusCode::NOT_MODIFIED);
        length = 0;
    }
    let bytes = &ZEROS[..length];
    let chunk = |chunk| Ok::<_, Infallible>(Frame::data(Bytes::from_static(chunk)));
    Ok(response.body(if object % 25 == 20 {
        Either::Left(StreamBody::new(stream::iter(bytes.chunks(8192).map(chunk))))
    } else {
        Either::Right(Full::new(Bytes::from_static(bytes)))
    })?)
}

async fn load(sidecar: SocketAddr, requests: usize) -> Result<()> {
    let client = |is_http2| -> Http {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Client::builder(TokioExecutor::new())
            .http1_title_case_headers(true)
            .http2_only(is_http2)
            .build(connector)
    };
    let http1 = client(false);
    let http2 = client(true);
    let mut rng = StdRng::seed_from_u64(1);
    let popularity = Zipf::new(OBJECTS, 0.8)?;
    let ready = async {
        while send(&http1, request(sidecar, 0, 0)).await.is_err() {
            sleep(Duration::from_millis(50)).await;
        }
    };
    (timeout(PATIENCE, ready).await).context("the sidecar never answered")?;
    stream::iter(0..requests)
        .map(|number| {
            let request = request(sidecar, rng.sample(popularity) as u32, number % 100);
            send(if number % 13 == 12 { &http2 } else { &http1 }, request)
        })
        .buffer_unordered(AT_ONCE)
        .try_collect()
        .await
}

/// One of a hundred forms of request: most from a program, some from a browser, and one an upload.
fn request(sidecar: SocketAddr, object: u32, form: usize) -> http::Result<Request<Full<Bytes>>> {
    let query = if form % 5 == 4 { "?size=large" } else { "" };
    let mut request = Request::get(format!("http://{sidecar}/media/{object}.webp{query}"))
        .header(header::USER_AGENT, "rehearsal/1.0")
        .header(header::ACCEPT, "*/*");
    if form >= 60 {
        request = request
            .header(header::ACCEPT_ENCODING, "gzip, deflate, br")
            .header(header::ACCEPT_LANGUAGE, "en-GB,en;q=0.9")
            .header("x-forwarded-for", "192.0.2.1");
    }
    match form {
        85..90 => request.header(header::COOKIE, "theme=dark; basket=3"),
        90..98 => request.header(header::IF_MODIFIED_SINCE, DATE),
        98 => request.method(Method::HEAD),
        99 => return request.method(Method::PUT).body(ZEROS[..2000].into()),
        _ => request,
    }
    .body(Full::default())
}

async fn send(client: &Http, request: http::Result<Request<Full<Bytes>>>) -> Result<()> {
    let exchange = async {
        let (head, body) = client.request(request?).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        let is_good = matches!(head.status, StatusCode::OK | StatusCode::NOT_MODIFIED);
        ensure!(is_good, "the sidecar answered {}: {body:?}", head.status);
        Ok(())
    };
    timeout(PATIENCE, exchange).await?
}
