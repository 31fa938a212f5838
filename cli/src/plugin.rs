//! The subcommands that look at a cluster, or at `hitlane local`.

pub mod check;
mod connect;
mod culprits;
mod curve;
mod findings;
pub mod inject;
mod line;
mod local;
mod mesh;
mod operator;
pub mod purge;
mod remote;
mod risks;
pub mod route;
mod sidecars;
pub mod status;
pub mod top;
mod url;

use std::fmt::{Debug, Display};
use std::net::SocketAddr;

use anyhow::{Context, anyhow};
use hitlane_crds::ContentPool;
use hitlane_routing::PoolName;
use k8s_openapi::NamespaceResourceScope;
use kube::api::ListParams;
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::connect::Connection;
use crate::output;

/// How to print a result.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
enum Output {
    #[default]
    Text,
    Json,
    Yaml,
}

impl Output {
    fn render(self, value: &(impl Serialize + Display)) -> anyhow::Result<String> {
        Ok(match self {
            Self::Text => value.to_string().trim_end().to_owned(),
            Self::Json => serde_json::to_string_pretty(value)?,
            Self::Yaml => format!("---\n{}", serde_yaml::to_string(value)?.trim_end()),
        })
    }

    fn print(self, value: &(impl Serialize + Display)) -> anyhow::Result<()> {
        output::print(self.render(value)?)
    }
}

/// Which pools a subcommand is about.
#[derive(clap::Args)]
struct Scope {
    /// One pool, as NAME or NAMESPACE/NAME [default: all in the namespace]
    pool: Option<String>,
    /// Look in every namespace
    #[arg(short = 'A', long, conflicts_with = "pool")]
    all_namespaces: bool,
}

/// The command line that `status` and `check` share.
#[derive(clap::Args)]
struct Survey {
    #[command(flatten)]
    scope: Scope,
    /// How to print
    #[arg(short, long, value_enum, default_value_t, value_name = "FORMAT")]
    output: Output,
    #[command(flatten)]
    place: Place,
}

/// Where the pools are.
#[derive(clap::Args)]
struct Place {
    /// Ask `hitlane local`, at its --admin address, and no cluster
    #[arg(long, value_name = "ADDR", value_parser = local::address)]
    admin: Option<SocketAddr>,
    #[command(flatten)]
    connection: Connection,
}

enum Backend {
    Cluster(Client),
    Local(SocketAddr),
}

/// A namespace, or all of them.
struct View {
    backend: Backend,
    namespace: Option<String>,
    pool: Option<String>,
}

impl View {
    fn open(place: &Place, scope: &Scope) -> anyhow::Result<Self> {
        let (namespace, backend) = match place.admin {
            Some(address) => (
                place.connection.namespace().map(Into::into),
                Backend::Local(address),
            ),
            None => {
                let client = place.connection.client()?;
                (
                    Some(client.default_namespace().to_owned()),
                    Backend::Cluster(client),
                )
            }
        };
        let mut namespace = namespace.filter(|_| !scope.all_namespaces);
        let mut pool = None;
        if let Some(text) = &scope.pool {
            let name: PoolName = text.parse().context("POOL")?;
            namespace = if text.contains('/') {
                Some(name.namespace)
            } else {
                namespace
            };
            pool = Some(name.name);
        }
        Ok(Self {
            backend,
            namespace,
            pool,
        })
    }

    /// `None` for `hitlane local`.
    fn client(&self) -> Option<&Client> {
        match &self.backend {
            Backend::Cluster(client) => Some(client),
            Backend::Local(_) => None,
        }
    }

    /// Such as `in namespace default`.
    fn place(&self) -> String {
        self.namespace
            .as_ref()
            .map_or("in any namespace".into(), |namespace| {
                format!("in namespace {namespace}")
            })
    }

    /// The pools in scope. A pool that was asked for by name must exist.
    async fn pools(&self) -> anyhow::Result<Vec<ContentPool>> {
        let (wanted, others): (Vec<ContentPool>, _) =
            (self.list().await?.into_iter()).partition(|pool: &ContentPool| {
                self.pool
                    .as_ref()
                    .is_none_or(|name| pool.name_any() == *name)
            });
        let Some(name) = self.pool.as_ref().filter(|_| wanted.is_empty()) else {
            return Ok(wanted);
        };
        let others: Vec<_> = others.iter().map(ResourceExt::name_any).collect();
        let hint = if others.is_empty() {
            "choose another with -n".into()
        } else {
            format!("it has {}", others.join(", "))
        };
        Err(anyhow!(
            "there is no ContentPool {name} {}; {hint}",
            self.place()
        ))
    }

    async fn list<K>(&self) -> anyhow::Result<Vec<K>>
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
            + Clone
            + Debug
            + DeserializeOwned,
    {
        let api: Api<K> = match (&self.backend, self.namespace.as_deref()) {
            (Backend::Local(address), namespace) => return local::list(*address, namespace).await,
            (Backend::Cluster(client), Some(namespace)) => {
                Api::namespaced(client.clone(), namespace)
            }
            (Backend::Cluster(client), None) => Api::all(client.clone()),
        };
        let mut page = ListParams::default().limit(500);
        let mut objects = Vec::new();
        loop {
            let list = api
                .list(&page)
                .await
                .map_err(explain)
                .with_context(|| format!("cannot list {}", K::plural(&())))?;
            objects.extend(list.items);
            match list.metadata.continue_.filter(|token| !token.is_empty()) {
                Some(token) => page = page.continue_token(&token),
                None => return Ok(objects),
            }
        }
    }
}

fn explain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) if status.code == 404 => {
            anyhow!("Hitlane is not installed in this cluster; install its Helm chart")
        }
        kube::Error::Api(status) => anyhow!("{}", status.message),
        error => anyhow!(
            "no response from the API server: {}",
            anyhow::Error::from(error).root_cause()
        ),
    }
}

/// Text from the cluster, made safe for a terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
