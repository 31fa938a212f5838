//! Makes a managed Varnish's files. The user's VCL is the program, with these changes:
//!
//! - Ours is included before its first subroutine, and after its last.
//! - Its backend for the origin points at the relay.
//! - The tags that it sets are noted before it returns a response.
//! - Its access lists take the pool's purges to come from localhost too.

use std::collections::{BTreeMap, BTreeSet};

use hitlane_routing::{Settings, purge::TAG_HEADERS};

use super::edits::Edits;
use super::member::{Files, Member, USER, purge_methods};
use super::vcl::{Backend, Token, tokens};
use crate::command::Command;
use crate::varnish::Config;

const MAIN: &str = "default.vcl";

/// Includes that are nested deeper are not followed.
const MAX_DEPTH: usize = 16;

/// What has been found so far, in the order in which Varnish reads it.
struct Walk<'a> {
    files: &'a Files,
    edits: BTreeMap<&'a str, Edits>,
    backends: Vec<(&'a str, Backend<'a>)>,
    /// Those that it looks for, with `==` or `~`.
    strings: BTreeSet<&'a str>,
    /// The request headers that it names, in lower case.
    headers: BTreeSet<String>,
    sets_grace: bool,
    /// Set at the first subroutine: whether a backend has come before it.
    has_backend_first: Option<bool>,
    subroutine: &'a str,
}

pub(super) fn render(
    member: &Member,
    mut user: Files,
    settings: &Settings,
    token: &str,
) -> Result<Files, String> {
    let is_default = user.is_empty();
    if is_default {
        user.insert(MAIN.into(), include_str!("default.vcl").into());
    }
    let main = main_file(&user)?;
    let mut walk = Walk {
        files: &user,
        edits: BTreeMap::new(),
        backends: Vec::new(),
        strings: BTreeSet::new(),
        headers: BTreeSet::new(),
        sets_grace: false,
        has_backend_first: None,
        subroutine: "",
    };
    if tokens(&user[main]).first().map(|it| it.text) != Some("vcl") {
        walk.edit(main).insert(0, "vcl 4.1; ");
    }
    walk.read(main, 0);
    let end = user[main].len();
    walk.edit(main).insert(end, "\n");
    walk.include_ours(main, end);
    walk.edit(main)
        .insert(end, "include \"./../hitlane-last.vcl\";\n");
    let others = walk.point_at_relay(member, settings);

    let config = Config {
        agent: Some(member.agent),
        secret: member.secret.clone(),
        has_stripes: settings.stripes.is_some(),
        default_ttl: None,
    };
    let relay = member.relay();
    let backend = (include_str!("origin.vcl").replace("@HOST@", &relay.ip().to_string()))
        .replace("@PORT@", &relay.port().to_string());
    let host = settings.origin.as_ref().and_then(|it| it.host.as_ref());
    let ours = [
        Some(backend).filter(|_| walk.has_backend_first == Some(false)),
        Some(config.render()),
        Some(purges(settings, token, &walk)),
        host.map(|host| {
            (include_str!("host.vcl").replace("@HOST@", host))
                .replace("@OTHERS@", &others.join("|"))
        }),
        Some(include_str!("stale.vcl").into()),
    ];
    let keeps_stale = is_default || !walk.sets_grace;
    let grace = keeps_stale.then_some(include_str!("grace.vcl"));
    let last = [include_str!("last.vcl"), grace.unwrap_or_default()].concat();
    let mut files = Files::from([
        ("hitlane.vcl".into(), ours.into_iter().flatten().collect()),
        ("hitlane-last.vcl".into(), last),
        ("main".into(), format!("{USER}{main}\n")),
    ]);
    for (name, text) in &user {
        let edits = walk.edits.remove(name.as_str()).unwrap_or_default();
        files.insert(format!("{USER}{name}"), edits.apply(text));
    }
    Ok(files)
}

fn main_file(user: &Files) -> Result<&str, String> {
    let names = || user.keys().map(String::as_str);
    let programs: Vec<_> = names()
        .filter(|it| user.len() == 1 || it.ends_with(".vcl"))
        .collect();
    match programs[..] {
        [only] => Ok(only),
        _ if user.contains_key(MAIN) => Ok(MAIN),
        _ => Err(format!(
            "of several files, the one to start with must be named {MAIN}"
        )),
    }
}

impl<'a> Walk<'a> {
    fn edit(&mut self, file: &'a str) -> &mut Edits {
        self.edits.entry(file).or_default()
    }

    fn include_ours(&mut self, file: &'a str, at: usize) {
        if self.has_backend_first.is_none() {
            self.has_backend_first = Some(!self.backends.is_empty());
            self.edit(file).insert(at, "include \"./../hitlane.vcl\"; ");
        }
    }

    fn read(&mut self, file: &'a str, depth: usize) {
        let tokens = tokens(&self.files[file]);
        self.edit(file);
        for (at, token) in tokens.iter().enumerate() {
            let is_sought = matches!(&tokens[..at], [.., a, b] if b.text == "~" || [a.text, b.text] == ["="; 2]);
            self.strings.extend(token.string().filter(|_| is_sought));
            let header = token.text.strip_prefix("req.http.");
            self.headers.extend(header.map(str::to_ascii_lowercase));
            self.sets_grace |= token.text == "beresp.grace";
            match (token.text, &tokens[at + 1..]) {
                ("backend", _) => {
                    let backend = Backend::at(&tokens[at..]);
                    self.backends.extend(backend.map(|it| (file, it)));
                }
                ("sub", [name, ..]) if token.depth == 0 => {
                    self.subroutine = name.text;
                    self.include_ours(file, token.place.start);
                }
                ("return", _) if self.subroutine == "vcl_backend_response" => {
                    self.edit(file)
                        .insert(token.place.start, "call hitlane_note_tags; ");
                }
                ("include", [path, end, ..]) if end.text == ";" => {
                    self.follow(file, [token, path, end], depth);
                }
                ("client.ip", [operator, list, ..]) if self.tests_list(operator, list) => {
                    let not = operator.text.trim_end_matches('~');
                    let from = "std.ip(req.http.Hitlane-From, client.ip)";
                    let test = format!("{not}(client.ip ~ {0} || {from} ~ {0})", list.text);
                    self.edit(file)
                        .replace(token.place.start..list.place.end, test);
                }
                _ => {}
            }
        }
    }

    /// Whether this tests an access list where there is a `req`. Only its name says that of a subroutine.
    fn tests_list(&self, operator: &Token<'_>, list: &Token<'_>) -> bool {
        ["~", "!~"].contains(&operator.text)
            && list.string().is_none()
            && !self.subroutine.contains("backend")
    }

    /// A ConfigMap has no folders, so a path names the file that it ends with.
    fn follow(&mut self, file: &'a str, [keyword, path, end]: [&Token<'a>; 3], depth: usize) {
        let name = path.string().and_then(|it| it.rsplit('/').next());
        match name.map(|it| (it, self.files.get_key_value(it))) {
            Some(("hitlane.vcl", _)) => {
                self.edit(file)
                    .replace(keyword.place.start..end.place.end, "");
            }
            Some((_, Some((name, _)))) => {
                self.edit(file)
                    .replace(path.place.clone(), format!("\"./{name}\""));
                if depth < MAX_DEPTH && !self.edits.contains_key(name.as_str()) {
                    self.read(name, depth + 1);
                }
            }
            _ => {}
        }
    }

    /// An only backend is the origin, whatever it says. Of several, those are that have its name and port. Gives
    /// the names of the others.
    fn point_at_relay(&mut self, member: &Member, settings: &Settings) -> Vec<&'a str> {
        let relay = member.relay();
        let origin = settings.origin.as_ref().map(|it| &it.address);
        let backends = std::mem::take(&mut self.backends);
        let mut others = Vec::new();
        for (file, backend) in &backends {
            let port = backend.field(".port").unwrap_or("80");
            let is_named = |it: &&hitlane_routing::Address| {
                backend.field(".host") == Some(it.host()) && port == it.port().to_string()
            };
            let Some(origin) = origin.filter(|it| backends.len() == 1 || is_named(it)) else {
                others.push(backend.name);
                continue;
            };
            let mut fields = format!(" .host = \"{}\"; .port = \"{}\";", relay.ip(), relay.port());
            if backend.field(".host_header").is_none() {
                fields += &format!(" .host_header = \"{}\";", origin.host());
            }
            self.edit(file).insert(backend.inside, fields);
            let is_address = |name: &str| [".host", ".port", ".path"].contains(&name);
            for (.., place) in backend.fields.iter().filter(|it| is_address(it.0)) {
                self.edit(file).replace(place.clone(), "");
            }
        }
        others
    }
}

/// A method, a path or a header of tags that the user's VCL looks for is left to that.
fn purges(settings: &Settings, token: &str, walk: &Walk<'_>) -> String {
    let is_ours = |word: &&str| {
        let words = walk
            .strings
            .iter()
            .flat_map(|it| it.split(['^', '$', '(', '|', ')']));
        !words
            .map(|it| it.trim_end_matches('/'))
            .any(|it| it == *word)
    };
    let any_of = |methods: Vec<&str>| {
        let tests = methods
            .iter()
            .map(|it| format!(" || req.method == \"{it}\""));
        String::from_iter(tests)
    };
    let paths = settings
        .purge
        .paths
        .iter()
        .map(|it| it.trim_end_matches('/'));
    let paths = String::from_iter(paths.filter(is_ours).map(|it| format!("|{it}")));
    let tags_of = |message: &str| {
        let values = TAG_HEADERS.map(|it| format!("{message}.http.{it}"));
        values.join(" + \" \" + ")
    };
    let collect = TAG_HEADERS.map(|it| {
        let gap = if it.ends_with("key") { " " } else { "," };
        format!("std.collect(beresp.http.{it}, \"{gap}\");")
    });
    let unread = TAG_HEADERS
        .iter()
        .filter(|it| !walk.headers.contains(&it.to_ascii_lowercase()));
    let unread = String::from_iter(unread.map(|it| format!(" + req.http.{it}")));
    include_str!("purge.vcl")
        .replace("@UNREAD_TAGS@", &unread)
        .replace("@COMMAND@", &Command::Purge.with(token))
        .replace("@COLLECT@", &collect.join(" "))
        .replace("@ASKED_TAGS@", &tags_of("req"))
        .replace("@TAGS@", &tags_of("beresp"))
        .replace("@PATHS@", &paths)
        .replace(
            "@OURS@",
            &any_of(purge_methods(settings).filter(is_ours).collect()),
        )
        .replace("@ALL@", &any_of(purge_methods(settings).collect()))
}
