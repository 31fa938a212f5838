//! kubectl's usual flags, and the client that they describe.

mod kubeconfig;
mod proxy;
mod socks;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use kube::config::{AuthInfo, Cluster, ExecAuthCluster, Kubeconfig};
use kube::{Client, Config};
use rustls::pki_types::{CertificateDer, pem::PemObject};

/// Which cluster to talk to, and as whom.
#[derive(clap::Args, Debug, Default)]
#[command(next_help_heading = "Cluster options")]
pub struct Connection {
    /// The namespace [default: the context's]
    #[arg(short, long)]
    namespace: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig context to use
    #[arg(long, value_name = "NAME")]
    context: Option<String>,
    /// The kubeconfig cluster to use
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    /// The kubeconfig user to use
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// The API server's URL
    #[arg(short, long, value_name = "URL")]
    server: Option<http::Uri>,
    /// A file with the authorities to trust for the API server
    #[arg(long, value_name = "FILE")]
    certificate_authority: Option<String>,
    /// The name to expect in the API server's certificate
    #[arg(long, value_name = "NAME")]
    tls_server_name: Option<String>,
    /// Accept any certificate from the API server
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    insecure_skip_tls_verify: Option<bool>,
    /// A bearer token for the API server
    #[arg(long)]
    token: Option<String>,
    /// The user to impersonate
    #[arg(long = "as", value_name = "USER")]
    impersonate: Option<String>,
    /// A group to impersonate; may be repeated
    #[arg(long, value_name = "GROUP", requires = "impersonate")]
    as_group: Vec<String>,
    /// How long to wait for each response of the API server; 0 waits for ever
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = humantime::parse_duration)]
    request_timeout: Duration,
}

impl Connection {
    /// The one that `-n` gives.
    pub fn namespace(&self) -> Option<&str> {
        self.namespace.as_deref()
    }

    /// A client whose default namespace is the one that the user means.
    pub fn client(&self) -> anyhow::Result<Client> {
        let mut config = self.config()?;
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        if let Some(token) = &self.token {
            config.auth_info = Default::default();
            config.auth_info.token = Some(token.as_str().into());
        }
        if self.impersonate.is_some() {
            config.auth_info.impersonate.clone_from(&self.impersonate);
            config.auth_info.impersonate_groups = Some(self.as_group.clone());
        }
        let timeout = Some(self.request_timeout).filter(|timeout| !timeout.is_zero());
        config.connect_timeout = timeout;
        config.read_timeout = timeout;
        // A person is waiting, and would rather see the error.
        config.default_retry = false;
        let client = match config.proxy_url.as_ref().filter(|url| proxy::is_socks(url)) {
            Some(url) => socks::client(&config, url),
            None => Client::try_from(config).map_err(Into::into),
        };
        client.context("cannot make a client from the kubeconfig")
    }

    /// The client library can do this too, but it insists on its own reading of `NO_PROXY`.
    fn config(&self) -> anyhow::Result<Config> {
        let file = kubeconfig::read(self.kubeconfig.as_deref())?.unwrap_or_default();
        let (mut cluster, mut user, namespace) = self.choose(file)?;
        self.overrule(&mut cluster);
        let Some(server) = &cluster.server else {
            return Config::incluster().ok().context(
                "no cluster is configured; set KUBECONFIG, or pass --kubeconfig or --context",
            );
        };
        let mut config = Config::new(server.parse().context("the kubeconfig's server")?);
        let loaded = ExecAuthCluster::try_from(&cluster).context("cannot use the kubeconfig")?;
        let authorities = loaded.certificate_authority_data.as_deref().map(|pem| {
            let certificates = CertificateDer::pem_slice_iter(pem);
            certificates.map(|der| der.map(|it| it.to_vec())).collect()
        });
        config.root_cert = authorities.transpose().context("the cluster's authority")?;
        if let Some(exec) = user.exec.as_mut().filter(|it| it.provide_cluster_info) {
            exec.cluster = Some(loaded);
        }
        let variable = |name: &str| std::env::var(name).ok();
        let configured = cluster.proxy_url.as_deref();
        config.proxy_url = proxy::choose(&config.cluster_url, configured, variable)?;
        config.accept_invalid_certs = cluster.insecure_skip_tls_verify == Some(true);
        config.tls_server_name = cluster.tls_server_name;
        config.auth_info = user;
        if let Some(namespace) = namespace.filter(|it| !it.is_empty()) {
            config.default_namespace = namespace;
        }
        Ok(config)
    }

    /// The cluster, user and namespace that the flags and the context name.
    fn choose(&self, file: Kubeconfig) -> anyhow::Result<(Cluster, AuthInfo, Option<String>)> {
        let mut context = kube::config::Context::default();
        if let Some(name) = self.context.as_ref().or(file.current_context.as_ref()) {
            let found = file.contexts.into_iter().find(|it| it.name == *name);
            context = (found.and_then(|it| it.context))
                .with_context(|| format!("the kubeconfig has no context {name}"))?;
        }
        let name = self.cluster.as_ref().unwrap_or(&context.cluster);
        let cluster = file.clusters.into_iter().find(|it| it.name == *name);
        if cluster.is_none() && !name.is_empty() {
            bail!("the kubeconfig has no cluster {name}");
        }
        let name = self.user.as_ref().or(context.user.as_ref());
        let user = (file.auth_infos.into_iter()).find(|it| Some(&it.name) == name);
        if let (None, Some(name)) = (&user, &self.user) {
            bail!("--user: the kubeconfig has no user {name}");
        }
        Ok((
            cluster.and_then(|it| it.cluster).unwrap_or_default(),
            user.and_then(|it| it.auth_info).unwrap_or_default(),
            context.namespace,
        ))
    }

    fn overrule(&self, cluster: &mut Cluster) {
        if let Some(server) = &self.server {
            cluster.server = Some(server.to_string());
        }
        if let Some(path) = &self.certificate_authority {
            cluster.certificate_authority = Some(path.clone());
            (
                cluster.certificate_authority_data,
                cluster.insecure_skip_tls_verify,
            ) = (None, None);
        }
        if self.tls_server_name.is_some() {
            cluster.tls_server_name.clone_from(&self.tls_server_name);
        }
        if self.insecure_skip_tls_verify.is_some() {
            cluster.insecure_skip_tls_verify = self.insecure_skip_tls_verify;
        }
    }
}
