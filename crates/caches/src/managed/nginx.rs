//! Makes a managed nginx's files. The user's `http.conf` goes in `http`, and every other file in `server`.

mod defaults;
mod locations;

use std::net::SocketAddr;

use hitlane_routing::Settings;

use super::member::{Files, Member, USER, keys_zone_bytes, purge_methods};
use crate::command::Command;
use crate::nginx::syntax::{Statement, statements};
use crate::nginx::{Block, Config, Fill, Key, Setup};
use defaults::Defaults;
use locations::{Locations, Parsed};

const HTTP: &str = "http.conf";
const DEFAULT_KEY: &str = "$http_host$hitlane_target";

pub(super) fn render(
    member: &Member,
    user: Files,
    settings: &Settings,
    token: &str,
) -> Result<Files, String> {
    let parsed = Parsed(
        (user
            .iter()
            .map(|(name, text)| (name.as_str(), statements(text))))
        .collect(),
    );
    let all = || parsed.all();
    let mut key = key(all())?;
    if settings.stripes.is_some() {
        key = key.for_stripes();
    }
    let defaults = Defaults::new(settings, &key);
    // Each block has our directives for it, and then the user's files.
    let [http, mut server] = [true, false].map(|is_http| {
        let is_included = |name: &str| all().any(|it| it.words == ["include", name]);
        let files = parsed
            .0
            .iter()
            .filter(|it| (*it.0 == HTTP) == is_http && !is_included(it.0));
        let files = Vec::from_iter(files);
        let own = parsed.expand(files.iter().flat_map(|it| it.1).filter(|it| it.depth == 0));
        let includes = files.iter().map(|it| format!("\ninclude {USER}{};", it.0));
        defaults.beside(&own, is_http) + &String::from_iter(includes)
    });
    let locations = Locations {
        parsed: &parsed,
        defaults: &defaults,
        key: &key,
        has_own_errors: all()
            .any(|it| ["error_page", "proxy_cache_use_stale"].contains(&it.name())),
    };
    let is_root =
        |it: &Statement| it.words == ["location", "/"] || it.words == ["location", "^~", "/"];
    if !all().any(|it| it.depth == 0 && is_root(it)) {
        server += &format!(
            "\nlocation / {{ proxy_pass http://origin;{}}}",
            locations.caching()
        );
    }

    let mut files = fill(member, settings, &key)?;
    for (name, statements) in &parsed.0 {
        files.insert(
            format!("{USER}{name}"),
            locations.edit(statements).apply(&user[*name]),
        );
    }
    let forbid =
        |it: &str| format!("if ($request_method = \"{it}\") {{ set $hitlane_forbidden 1; }} ");
    let stale = SocketAddr::new(member.agent.ip(), member.relay().port().saturating_sub(1));
    let listen = match member.listen {
        SocketAddr::V6(address) => format!("{address} ipv6only=off"),
        address => address.to_string(),
    };
    let main = include_str!("nginx.conf")
        .replace("@FOLDER@", &member.folder.to_string_lossy())
        .replace("@ZONE@", &keys_zone_bytes(member.size).to_string())
        .replace("@SIZE@", &member.size.to_string())
        .replace("@RELAY@", &member.relay().to_string())
        .replace("@STALE@", &stale.to_string())
        .replace("@LISTEN@", &listen)
        .replace("@COMMAND@", &Command::Purge.with(token))
        .replace(
            "@METHODS@",
            &String::from_iter(purge_methods(settings).map(forbid)),
        )
        .replace("@SERVER@", &server)
        .replace("@KEY@", key.text())
        .replacen("@HTTP@", &http, 1);
    files.insert("nginx.conf".into(), main);
    Ok(files)
}

fn key<'a>(statements: impl Iterator<Item = &'a Statement>) -> Result<Key, String> {
    let mut keys = (statements.filter(|it| it.name() == "proxy_cache_key")).map(|it| it.word(1));
    let first = keys.next().unwrap_or(DEFAULT_KEY);
    if let Some(other) = keys.find(|it| *it != first) {
        return Err(format!(
            "proxy_cache_key is both {first} and {other}: give one, with a variable for what differs"
        ));
    }
    let key = format!("\"{first}\"").parse();
    key.map_err(|why| format!("proxy_cache_key: {why}"))
}

/// The files that any nginx with an agent includes. The lines for stripes in a location are among the defaults.
fn fill(member: &Member, settings: &Settings, key: &Key) -> Result<Files, String> {
    let fill = Fill {
        agent: member.agent,
        secret: member.secret.clone(),
        setup: Some(Setup {
            key: key.clone(),
            folder: member.folder.join("objects"),
            zone: Some("objects".into()),
        }),
    };
    let file = |block: Block| {
        let stripes = settings
            .stripes
            .as_ref()
            .filter(|_| block != Block::Location);
        let config = Config {
            fill: Some(fill.clone()),
            stripe_size: stripes.map(|it| it.size),
        };
        let text = config.render(&[block]).map_err(|why| why.to_string())?;
        Ok((format!("hitlane-{}.conf", block.name()), text))
    };
    Block::ALL.into_iter().map(file).collect()
}
