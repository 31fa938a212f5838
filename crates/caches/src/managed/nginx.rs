//! Makes a managed nginx's files. The user's `http.conf` goes in `http`, and every other file in `server`.
//!
//! A block with a directive such as `add_header` inherits none of that name, so ours are repeated in it. Each of the
//! user's locations proxies to the origin unless it says otherwise, and gets the rule for fill.

use std::net::SocketAddr;

use hitlane_routing::Settings;

use super::edits::Edits;
use super::{Files, Member, USER, keys_zone_bytes, purge_methods};
use crate::command::Command;
use crate::nginx::syntax::{End, Statement, statements};
use crate::nginx::{Block, Config, Fill, Key, Setup};

const HTTP: &str = "http.conf";
const DEFAULT_KEY: &str = "$http_host$request_uri";
const FILL: &str = " include hitlane-location.conf; ";

/// Directives that add up within a block.
const LISTS: [&str; 4] = [
    "add_header",
    "proxy_cache_bypass",
    "proxy_no_cache",
    "proxy_set_header",
];

/// With one of these, a location has content of its own.
const CONTENT: [&str; 9] = [
    "alias",
    "empty_gif",
    "fastcgi_pass",
    "grpc_pass",
    "return",
    "root",
    "stub_status",
    "try_files",
    "uwsgi_pass",
];

/// Our directives, each with its text.
struct Defaults(Vec<(Vec<String>, String)>);

impl Defaults {
    fn new(settings: &Settings, key: &Key) -> Self {
        let mut text = include_str!("defaults.conf").to_owned();
        text += &format!("proxy_cache_key \"{}\";", key.text());
        text += &match settings.origin.as_ref().and_then(|it| it.host.as_ref()) {
            Some(host) => format!(
                "proxy_set_header Host \"{host}\"; proxy_set_header X-Forwarded-Host $http_host;"
            ),
            None => "proxy_set_header Host $http_host;".into(),
        };
        if settings.stripes.is_some() {
            text += include_str!("../nginx/stripes-location.conf");
        }
        let all = statements(&text).into_iter();
        Self(all.map(|it| (it.words, text[it.place].into())).collect())
    }

    /// Those for a block that has the user's `own` directives.
    fn beside(&self, own: &[&Statement], is_outermost: bool) -> String {
        let is_due = |ours: &[String]| {
            let mut namesakes = own.iter().filter(|it| it.name() == ours[0]).peekable();
            let is_wanted = is_outermost || namesakes.peek().is_some();
            match ours[0].as_str() {
                name if !LISTS.contains(&name) => is_outermost && namesakes.peek().is_none(),
                "add_header" | "proxy_set_header" => {
                    is_wanted && !namesakes.any(|it| it.word(1).eq_ignore_ascii_case(&ours[1]))
                }
                _ => is_wanted,
            }
        };
        let due = self.0.iter().filter(|it| is_due(&it.0));
        due.map(|it| format!(" {} ", it.1)).collect()
    }
}

pub(super) fn render(
    member: &Member,
    user: Files,
    settings: &Settings,
    token: &str,
) -> Result<Files, String> {
    let parsed: Vec<_> = (user.iter().map(|(name, text)| (name, statements(text)))).collect();
    let all = || parsed.iter().flat_map(|it| &it.1);
    let mut key = key(all())?;
    if settings.stripes.is_some() {
        key = key.for_stripes();
    }
    let defaults = Defaults::new(settings, &key);
    // Each block has our directives for it, and then the user's files.
    let [http, mut server] = [true, false].map(|is_http| {
        let files = || parsed.iter().filter(|it| (it.0 == HTTP) == is_http);
        let own: Vec<_> = (files().flat_map(|it| &it.1).filter(|it| it.depth == 0)).collect();
        let is_included = |name: &String| all().any(|it| it.words == ["include", name.as_str()]);
        let includes = files().filter(|it| !is_included(it.0));
        let includes = includes.map(|it| format!("\ninclude {USER}{};", it.0));
        defaults.beside(&own, is_http) + &String::from_iter(includes)
    });
    let is_root =
        |it: &Statement| it.words == ["location", "/"] || it.words == ["location", "^~", "/"];
    if !all().any(|it| it.depth == 0 && is_root(it)) {
        let has_own = all().any(|it| ["error_page", "proxy_cache_use_stale"].contains(&it.name()));
        let stale = if has_own {
            ""
        } else {
            "error_page 502 504 = @hitlane_stale;"
        };
        server += &format!("\nlocation / {{ proxy_pass http://origin; {stale}{FILL}}}");
    }

    let mut files = fill(member, settings, &key)?;
    for (name, statements) in &parsed {
        let edits = edit(statements, &defaults, &key, &user);
        files.insert(format!("{USER}{name}"), edits.apply(&user[*name]));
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

fn edit(statements: &[Statement], defaults: &Defaults, key: &Key, user: &Files) -> Edits {
    let mut edits = Edits::default();
    // The blocks that are open, each with the statements that it holds so far.
    let mut open: Vec<(&Statement, Vec<&Statement>)> = Vec::new();
    for statement in statements {
        if let Some((_, own)) = open.last_mut() {
            own.push(statement);
        }
        let place = statement.place.clone();
        match (statement.end, statement.name()) {
            (End::Open, _) => open.push((statement, Vec::new())),
            (End::Close, _) => {
                if let Some((_, own)) = open.pop().filter(|it| it.0.name() == "location") {
                    complete(&own, place.end - 1, defaults, &mut edits);
                }
            }
            (_, "proxy_cache_key") => {
                edits.replace(place, format!("proxy_cache_key \"{}\";", key.text()));
            }
            (_, "include") if user.contains_key(statement.word(1)) => {
                edits.replace(place, format!("include {USER}{};", statement.word(1)));
            }
            _ => {}
        }
    }
    edits
}

/// Adds to a location that has these statements, and whose closing brace is at `end`.
fn complete(own: &[&Statement], end: usize, defaults: &Defaults, edits: &mut Edits) {
    let has = |names: &[&str]| own.iter().any(|it| names.contains(&it.name()));
    if has(&CONTENT) && !has(&["proxy_pass"]) {
        return;
    }
    edits.insert(end, defaults.beside(own, false));
    if !has(&["proxy_pass"]) {
        edits.insert(end, " proxy_pass http://origin; ");
    }
    if !own.iter().any(|it| it.words == ["proxy_cache", "off"]) {
        let last = own
            .iter()
            .find(|it| it.name() == "rewrite" && it.word(3) == "break");
        edits.insert(last.map_or(end, |it| it.place.start), FILL);
    }
}
