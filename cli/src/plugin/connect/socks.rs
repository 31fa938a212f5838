//! A client that logs in to a SOCKS proxy, which the client library's own cannot.

use http::Uri;
use hyper_timeout::TimeoutConnector;
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::SocksV5;
use hyper_util::rt::TokioExecutor;
use kube::{Client, Config, client::ConfigExt};
use percent_encoding::percent_decode_str;
use tower::{BoxError, ServiceBuilder};

const USUAL_PORT: u16 = 1080;

pub fn client(config: &Config, proxy: &Uri) -> anyhow::Result<Client> {
    let port = proxy.port_u16().unwrap_or(USUAL_PORT);
    let address = format!("http://{}:{port}", proxy.host().unwrap_or_default());
    let mut socks = SocksV5::new(address.parse()?, HttpConnector::new());
    if let Some((login, _)) = (proxy.authority()).and_then(|it| it.as_str().rsplit_once('@')) {
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        socks = socks.with_auth(decode(user), decode(password));
    }
    let mut connector = TimeoutConnector::new(config.rustls_https_connector_with_connector(socks)?);
    connector.set_connect_timeout(config.connect_timeout);
    connector.set_read_timeout(config.read_timeout);
    connector.set_write_timeout(config.write_timeout);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(legacy::Client::builder(TokioExecutor::new()).build(connector));
    Ok(Client::new(service, &config.default_namespace))
}
