//! `hitlane inject`: writes the sidecar into manifests.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::Parser;
use hitlane_crds::{ContentPool, names::OPERATOR};
use hitlane_operator::{Config, Template};
use hitlane_routing::{PoolName, Settings};
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::{ConfigMap, LimitRange, LimitRangeItem, Service};
use kube::{Api, Client};
use serde_json::Value;

use super::connect::Connection;
use crate::local::{Dialect, Source};
use crate::output;

const AFTER_HELP: &str = "\
It changes each pod and workload whose pod has the annotation hitlane.dev/pools or hitlane.dev/fill,
and prints the other documents as they are. Run it again after you upgrade Hitlane.

Examples:
  hitlane inject app.yaml | kubectl apply -f -
  helm template shop ./shop | hitlane inject - -n shop
  hitlane inject app.yaml pool.yaml --image registry.example/hitlane:0.1.0 --ca-file ca.crt";

/// The command line of `hitlane inject`.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A manifest, a folder of them, or - for standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Where Hitlane is installed
    #[arg(long, value_name = "NAMESPACE", default_value = "hitlane-system")]
    operator_namespace: String,
    /// Read nothing from the cluster, and use this image for the sidecar
    #[arg(long, requires = "ca_file")]
    image: Option<String>,
    /// With --image: ca.crt from the ConfigMap hitlane-ca
    #[arg(long, value_name = "FILE", requires = "image")]
    ca_file: Option<PathBuf>,
    /// With --image: the pods' first address is IPv6
    #[arg(long, requires = "image")]
    ipv6: bool,
    #[command(flatten)]
    connection: Connection,
}

/// What the webhook would go by.
struct Installation {
    client: Option<Client>,
    config: Config,
    bundle: String,
}

/// Prints nothing unless all of it has worked.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let (piped, files): (Vec<_>, Vec<_>) = args
        .files
        .iter()
        .cloned()
        .partition(|it| it == Path::new("-"));
    let mut sources = Source::read_all(&files)?;
    if !piped.is_empty() {
        sources.insert(0, Source::read("standard input", io::stdin())?);
    }
    let mut documents = Vec::new();
    for source in &sources {
        // Only now do errors have the file's own line numbers.
        (source.objects(Dialect::Kubectl)).context(source.name.clone())?;
        for part in source.split() {
            documents.push((
                part.objects(Dialect::Kubectl).context(part.name.clone())?,
                part,
            ));
        }
    }
    let installation = Installation::of(&args).await?;
    let namespace = match &installation.client {
        Some(client) => client.default_namespace(),
        None => args.connection.namespace().unwrap_or("default"),
    };
    let mut pools = BTreeMap::new();
    let objects = documents.iter().flat_map(|it| &it.0);
    for object in objects.filter(|it| it["kind"] == "ContentPool") {
        let mut pool: ContentPool = hitlane_crds::parse(object.clone()).context("a ContentPool")?;
        pool.metadata
            .namespace
            .get_or_insert_with(|| namespace.into());
        pools.insert(
            pool.pool_name(),
            pool.spec.settings().context("a ContentPool")?,
        );
    }
    let (mut texts, mut injected) = (Vec::new(), 0);
    for (mut objects, part) in documents.into_iter().filter(|it| !it.0.is_empty()) {
        let before = injected;
        for object in &mut objects {
            let [kind, name] = [&object["kind"], &object["metadata"]["name"]]
                .map(|it| it.as_str().unwrap_or_default().escape_debug().to_string());
            let place = format!("{}: {kind} {name}", part.name);
            let warnings = installation.inject(object, namespace, &mut pools).await;
            if let Some(warnings) = warnings.context(place.clone())? {
                warnings
                    .iter()
                    .for_each(|it| eprintln!("warning: {place}: {it}"));
                injected += 1;
            }
        }
        if injected == before && objects.len() == 1 {
            texts.push(part.text);
        } else {
            for object in &objects {
                texts.push(serde_saphyr::to_string(object)?);
            }
        }
    }
    if injected == 0 {
        eprintln!("warning: no pod has the annotation hitlane.dev/pools or hitlane.dev/fill");
    }
    let ended = texts
        .iter()
        .map(|it| format!("{}\n", it.strip_suffix('\n').unwrap_or(it)));
    let all = Vec::from_iter(ended).join("---\n");
    output::print(all.strip_suffix('\n').unwrap_or(&all))
}

impl Installation {
    async fn of(args: &Args) -> anyhow::Result<Self> {
        let namespace = &args.operator_namespace;
        let mut flags = vec![
            OPERATOR.into(),
            format!("--namespace={namespace}"),
            "--pod-name=".into(),
        ];
        let (client, bundle) = match args.image.as_ref().zip(args.ca_file.as_ref()) {
            Some((image, path)) => {
                let any = if args.ipv6 { "::" } else { "0.0.0.0" };
                flags.extend([
                    format!("--sidecar-image={image}"),
                    format!("--pod-ip={any}"),
                ]);
                let name = path.display().to_string();
                let file = std::fs::File::open(path).context(name.clone())?;
                (None, Source::read(&name, file)?.text)
            }
            None => {
                let client = args.connection.client()?;
                let read = read_installation(&client, namespace, &mut flags).await;
                let advice =
                    "Name its namespace with --operator-namespace, or give --image and --ca-file";
                let bundle =
                    read.with_context(|| format!("cannot read Hitlane in {namespace}. {advice}"))?;
                (Some(client), bundle)
            }
        };
        ensure!(
            hitlane_daemon::tls::roots(bundle.as_bytes()).is_some(),
            "ca.crt holds no PEM certificate"
        );
        Ok(Self {
            client,
            config: Config::try_parse_from(flags)?,
            bundle,
        })
    }

    /// Gives its warnings, if it asks for a sidecar. The manifests' own `pools` win over the cluster's.
    async fn inject(
        &self,
        object: &mut Value,
        namespace: &str,
        pools: &mut BTreeMap<PoolName, Settings>,
    ) -> anyhow::Result<Option<Vec<String>>> {
        let Some(template) = Template::of(object, namespace).map_err(|why| anyhow!(why))? else {
            return Ok(None);
        };
        let mut ranges = Vec::<LimitRangeItem>::new();
        if let Some(client) = &self.client {
            for name in &template.pools {
                let api = Api::<ContentPool>::namespaced(client.clone(), &name.namespace);
                if !pools.contains_key(name)
                    && let Ok(pool) = api.get(&name.name).await
                {
                    pools.extend(pool.spec.settings().map(|it| (name.clone(), it)));
                }
            }
            let api = Api::<LimitRange>::namespaced(client.clone(), &template.namespace);
            let listed = api.list(&Default::default()).await.into_iter().flatten();
            let limits = listed.flat_map(|it| it.spec).flat_map(|it| it.limits);
            ranges.extend(limits.filter(|it| it.type_ == "Container"));
        }
        let settings = |name: &PoolName| pools.get(name).cloned();
        let warnings = template.inject(&self.config, &self.bundle, &ranges, &settings);
        warnings.map(Some).map_err(|why| anyhow!(why))
    }
}

/// Adds the operator's flags for sidecars, and gives its authorities.
async fn read_installation(
    client: &Client,
    namespace: &str,
    flags: &mut Vec<String>,
) -> anyhow::Result<String> {
    let deployments = Api::<Deployment>::namespaced(client.clone(), namespace);
    let services = Api::<Service>::namespaced(client.clone(), namespace);
    let maps = Api::<ConfigMap>::namespaced(client.clone(), namespace);
    let all = tokio::try_join!(
        deployments.get(OPERATOR),
        services.get(OPERATOR),
        maps.get("hitlane-ca")
    );
    let (deployment, service, map) = all.map_err(|error| match error {
        kube::Error::Api(status) => anyhow!("{}", status.message),
        error => super::explain(error),
    })?;
    let containers = deployment
        .spec
        .and_then(|it| it.template.spec)
        .map(|it| it.containers);
    let args = containers
        .into_iter()
        .flatten()
        .take(1)
        .flat_map(|it| it.args)
        .flatten();
    flags.extend(args.filter(|it| it.starts_with("--sidecar-") || it.starts_with("--log-format")));
    let address = service
        .spec
        .and_then(|it| it.cluster_ip)
        .context("its Service has no address")?;
    flags.extend(["pod", "service"].map(|it| format!("--{it}-ip={address}")));
    let bundle = map.data.and_then(|mut it| it.remove("ca.crt"));
    bundle.context("the operator has not written ca.crt yet")
}
