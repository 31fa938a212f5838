//! From a URL on the command line to the request that a client would send for it.

use anyhow::{Context, ensure};
use hitlane_sidecar::commands::Wording;
use http::{HeaderMap, HeaderName, HeaderValue, Uri, header::HOST};

pub(super) fn header(text: &str) -> anyhow::Result<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once(':').context("expected 'Name: value'")?;
    Ok((name.trim().parse()?, value.trim().parse()?))
}

fn parse(url: &str) -> anyhow::Result<Uri> {
    let has_scheme = (url.split('?').next()).is_some_and(|start| start.contains("://"));
    let whole = match url {
        _ if url.starts_with('/') => format!("http://127.0.0.1{url}"),
        _ if has_scheme => url.to_owned(),
        _ => format!("http://{url}"),
    };
    ensure!(
        url.is_ascii(),
        "URL: percent-encode it as the client does, since each spelling has its own key"
    );
    (whole.parse()).with_context(|| format!("URL: {url:?} is neither a URL nor a path"))
}

fn target(uri: &Uri) -> String {
    let query = uri.query().map(|query| format!("?{query}"));
    format!("{}{}", uri.path(), query.unwrap_or_default())
}

/// The host and the target of `url`.
pub(super) fn split(url: &str, headers: &HeaderMap) -> anyhow::Result<(Vec<u8>, String)> {
    let uri = parse(url)?;
    let own = uri.host().unwrap_or_default().as_bytes();
    Ok((
        headers
            .get(HOST)
            .map_or(own, HeaderValue::as_bytes)
            .to_vec(),
        target(&uri),
    ))
}

/// As it reaches the pool from a browser, through an ingress that ends TLS.
pub(super) fn wording(method: &str, url: &str, headers: &HeaderMap) -> anyhow::Result<Wording> {
    let uri = parse(url)?;
    let is_secure = uri.scheme_str() == Some("https");
    let port = uri
        .port_u16()
        .filter(|&it| it != if is_secure { 443 } else { 80 });
    let port = port.map_or(String::new(), |it| format!(":{it}"));
    let host = uri.host().unwrap_or_default().to_ascii_lowercase() + &port;
    let mut headers = headers.clone();
    headers.entry(HOST).or_insert(host.parse()?);
    if is_secure {
        (headers.entry("x-forwarded-proto")).or_insert(HeaderValue::from_static("https"));
    }
    let lines = headers
        .iter()
        .map(|(name, value)| Ok((name.to_string(), value.to_str()?.into())));
    Ok(Wording {
        method: method.into(),
        target: target(&uri),
        headers: lines.collect::<anyhow::Result<_>>()?,
    })
}
