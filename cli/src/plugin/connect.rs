//! kubectl's usual flags, and the client that they describe.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};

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
    /// A bearer token for the API server
    #[arg(long)]
    token: Option<String>,
    /// The user to impersonate
    #[arg(long = "as", value_name = "USER")]
    impersonate: Option<String>,
    /// A group to impersonate; may be repeated
    #[arg(long, value_name = "GROUP", requires = "impersonate")]
    as_group: Vec<String>,
    /// How long to wait for each answer of the API server; 0 waits for ever
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = humantime::parse_duration)]
    request_timeout: Duration,
}

impl Connection {
    /// A client whose default namespace is the one that the user means.
    pub async fn client(&self) -> anyhow::Result<Client> {
        let mut config = self.config().await?;
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        if let Some(server) = &self.server {
            config.cluster_url = server.clone();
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
        (config.connect_timeout, config.read_timeout) = (timeout, timeout);
        // A person is waiting, and would rather see the error.
        config.default_retry = false;
        Client::try_from(config).context("cannot make a client from the kubeconfig")
    }

    async fn config(&self) -> anyhow::Result<Config> {
        let options = KubeConfigOptions {
            context: self.context.clone(),
            cluster: self.cluster.clone(),
            user: self.user.clone(),
        };
        let named = self.kubeconfig.is_some()
            || self.context.is_some()
            || self.cluster.is_some()
            || self.user.is_some();
        let file = self
            .kubeconfig
            .as_ref()
            .map_or_else(Kubeconfig::read, Kubeconfig::read_from);
        match (file, &self.server) {
            (Ok(file), _) => {
                // The client library would go on with no credentials.
                if let Some(user) = &self.user {
                    ensure!(
                        file.auth_infos.iter().any(|known| known.name == *user),
                        "--user: the kubeconfig has no user {user}"
                    );
                }
                Config::from_custom_kubeconfig(file, &options)
                    .await
                    .context("cannot use the kubeconfig")
            }
            (Err(error), _) if named => Err(error).context("cannot read the kubeconfig"),
            (Err(_), Some(server)) => Ok(Config::new(server.clone())),
            (Err(error), None) => Config::incluster()
                .map_err(|_| error)
                .context("no cluster is configured; set KUBECONFIG or pass --kubeconfig"),
        }
    }
}
