//! The HTTP server under the origin and the caches.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

/// A listener on loopback. Dropping it cuts its connections, as a crash would.
pub(super) struct Server {
    pub address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl Server {
    pub async fn start<F, B>(
        handle: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static,
    ) -> io::Result<Self>
    where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data = bytes::Bytes, Error = Infallible> + Send + 'static,
    {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let task = tokio::spawn(async move {
            let stop = CancellationToken::new();
            let _cuts_connections = stop.clone().drop_guard();
            hitlane_daemon::accept(listener, None, &stop.clone(), move |stream, _| {
                let handle = handle.clone();
                let service = service_fn(move |request| {
                    let response = handle(request);
                    async { Ok::<_, Infallible>(response.await) }
                });
                let served = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
                stop.clone().run_until_cancelled_owned(served)
            })
            .await;
        });
        Ok(Self {
            address,
            _task: AbortOnDropHandle::new(task),
        })
    }
}
