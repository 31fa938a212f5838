//! Which proxy kubectl would use.

use std::net::IpAddr;

use anyhow::{Context, ensure};
use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;

/// The proxy for `server`: the kubeconfig's if it gives one, or else that of the environment, which
/// `variable` reads.
pub fn choose(
    server: &Uri,
    configured: Option<&str>,
    variable: impl Fn(&str) -> Option<String>,
) -> anyhow::Result<Option<Uri>> {
    if let Some(url) = configured.filter(|url| !url.is_empty()) {
        return parse(url, "the kubeconfig's proxy-url").map(Some);
    }
    let either_case = |name: &str| {
        let values = [variable(name), variable(&name.to_lowercase())];
        values.into_iter().flatten().find(|it| !it.is_empty())
    };
    let (name, usual_port) = match server.scheme_str() {
        Some("http") => ("HTTP_PROXY", 80),
        _ => ("HTTPS_PROXY", 443),
    };
    let port = server.port_u16().unwrap_or(usual_port);
    let exempt = is_local(server) || is_listed(server, port, either_case("NO_PROXY"));
    let url = either_case(name).filter(|_| !exempt);
    url.map(|url| parse(&url, name)).transpose()
}

/// The error leaves the URL out, as it may hold a password.
fn parse(url: &str, source: &str) -> anyhow::Result<Uri> {
    let scheme = if url.contains("://") { "" } else { "http://" };
    let url: Uri =
        (format!("{scheme}{url}").parse()).with_context(|| format!("{source} is not a URL"))?;
    ensure!(
        is_socks(&url) || matches!(url.scheme_str(), Some("http" | "https")),
        "{source} must begin with http://, https:// or socks5://"
    );
    Ok(url)
}

/// With either scheme, it is the proxy that looks up the server's name.
pub fn is_socks(url: &Uri) -> bool {
    matches!(url.scheme_str(), Some("socks5" | "socks5h"))
}

fn is_local(server: &Uri) -> bool {
    let host = server.host().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|ip| ip.is_loopback())
}

/// The matcher knows names, addresses and networks, but neither `*.NAME` nor `HOST:PORT`.
fn is_listed(server: &Uri, port: u16, list: Option<String>) -> bool {
    let list = list.unwrap_or_default().to_lowercase();
    let port = format!(":{port}");
    let entries = list.split(',').map(str::trim).map(|entry| {
        let host = entry.strip_suffix(&port).unwrap_or(entry);
        host.trim_start_matches("*.").trim_matches(['[', ']'])
    });
    let entries: Vec<_> = entries.filter(|entry| !entry.is_empty()).collect();
    let matcher = Matcher::builder().all("http://proxy");
    entries.contains(&"*") || (matcher.no(entries.join(",")).build().intercept(server)).is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(server: &str, configured: Option<&str>, no_proxy: &str) -> Option<String> {
        let variable = |name: &str| match name {
            "HTTPS_PROXY" => Some(String::new()),
            "https_proxy" => Some("secure:3128".into()),
            "HTTP_PROXY" => Some("socks5://plain:1080".into()),
            "no_proxy" => Some(no_proxy.into()),
            _ => None,
        };
        let proxy = choose(&server.parse().unwrap(), configured, variable).unwrap();
        proxy.map(|url| url.to_string())
    }

    #[test]
    fn the_kubeconfig_wins_and_the_environment_goes_by_scheme() {
        let own = chosen("https://127.0.0.1", Some("http://own:1"), "*");
        assert_eq!(own.unwrap(), "http://own:1/");
        let by_scheme = ["https://api", "http://api"].map(|it| chosen(it, None, "").unwrap());
        assert_eq!(by_scheme, ["http://secure:3128/", "socks5://plain:1080/"]);
    }

    #[test]
    fn loopback_and_what_no_proxy_lists_are_reached_directly() {
        for (server, no_proxy, is_direct) in [
            ("https://localhost:6443", "", true),
            ("https://[::1]:6443", "", true),
            ("https://a.eks.example", "other, EKS.example,", true),
            ("https://a.eks.example", "*.example", true),
            ("https://a.eks.example", "ks.example,,not a host", false),
            ("https://api.example", "api.example:443", true),
            ("https://api.example:6443", "api.example:443", false),
            ("https://10.1.2.3", "10.0.0.0/8", true),
            ("https://10.1.2.3", "*", true),
            ("https://[fd00::1]:6443", "[fd00::1]:6443", true),
            ("https://11.1.2.3", "10.0.0.0/8", false),
        ] {
            let proxy = chosen(server, None, no_proxy);
            assert_eq!(proxy.is_none(), is_direct, "{server} with {no_proxy}");
        }
    }
}
