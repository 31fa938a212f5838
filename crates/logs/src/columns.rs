//! Finding the URL, host, method, size and status among the named fields of a table or of JSON lines.

use std::{collections::BTreeSet, net::IpAddr};

use crate::{Error, Field, Options, UrlFields, entry::Parts, error::excerpt};

/// Bounds the work of detection on a very wide table, and on objects whose keys are data.
pub(super) const MAX_FIELDS: usize = 512;

/// Names as [`normalise`] leaves them, the most telling first. They cover nginx's variables,
/// ingress-nginx, Envoy, Caddy, Traefik, W3C logs, the Elastic Common Schema, Cloudflare and Google Cloud.
const TARGET: &[&str] = &[
    "url",
    "requesturl",
    "httprequestrequesturl",
    "urlfull",
    "urloriginal",
    "requesturi",
    "clientrequesturi",
    "request",
    "requestline",
    "csuri",
    "uri",
    "requestpath",
    "urlpath",
    "xenvoyoriginpath",
    "path",
    "csuristem",
    "cachekey",
    "key",
    "object",
    "objectid",
    "objid",
];
const QUERY: &[&str] = &[
    "querystring",
    "args",
    "query",
    "requestquery",
    "urlquery",
    "uriquery",
    "csuriquery",
];
const HOST: &[&str] = &[
    "httphost",
    "requesthost",
    "clientrequesthost",
    "authority",
    "urldomain",
    "xhostheader",
    "cshost",
    "vhost",
    "host",
    "domain",
];
const METHOD: &[&str] = &[
    "method",
    "requestmethod",
    "httpmethod",
    "httprequestmethod",
    "httprequestrequestmethod",
    "clientrequestmethod",
    "csmethod",
    "verb",
];
const SIZE: &[&str] = &[
    "objectsize",
    "objsize",
    "bodybytessent",
    "size",
    "sizebytes",
    "bytes",
    "bytessent",
    "httpresponsebodybytes",
    "httpresponsebodysize",
    "httpresponsebytes",
    "responsesize",
    "responsebytes",
    "httprequestresponsesize",
    "edgeresponsebytes",
    "downstreamcontentsize",
    "scbytes",
    "contentlength",
];
const STATUS: &[&str] = &[
    "status",
    "statuscode",
    "responsecode",
    "responsestatus",
    "httpstatus",
    "httpresponsestatuscode",
    "httprequeststatus",
    "edgeresponsestatus",
    "downstreamstatus",
    "scstatus",
];

const TIME: &[&str] = &[
    "starttime",
    "startutc",
    "edgestarttimestamp",
    "timeiso8601",
    "msec",
    "timelocal",
    "timestamp",
    "time",
    "ts",
    "datetime",
];
const CACHE_STATUS: &[&str] = &[
    "upstreamcachestatus",
    "cachestatus",
    "cachecachestatus",
    "xedgeresulttype",
    "handling",
    "varnishhandling",
    "hitmiss",
    "xcache",
    "cacheresult",
    "cache",
];

/// What the cells of a line hold.
pub(super) const ROLES: [&str; 9] = [
    "key", "query", "host", "method", "size", "status", "date", "time", "hits",
];

/// The cells of one line, in the order of [`ROLES`].
pub(super) type Cells = [String; ROLES.len()];

/// A named field and its values in the first lines.
pub(super) struct Column {
    pub name: String,
    pub values: Vec<String>,
}

/// Which column fills each of the [`Cells`].
pub(super) struct Roles(pub [Option<usize>; ROLES.len()]);

/// Appends `name` without its letter case and punctuation: `Request-URI` and `request_uri` are one.
pub(super) fn normalise_into(name: &str, normal: &mut String) {
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    normal.extend(letters.map(|c| c.to_ascii_lowercase()));
}

pub(super) fn normalise(name: &str) -> String {
    let mut normal = String::new();
    normalise_into(name, &mut normal);
    normal
}

/// Every normalised name that [`Roles::choose`] looks for.
pub(super) fn wanted_names(options: &Options, url: &UrlFields) -> BTreeSet<String> {
    let usual = [
        TARGET,
        QUERY,
        HOST,
        METHOD,
        SIZE,
        STATUS,
        TIME,
        CACHE_STATUS,
    ]
    .concat();
    let of_url = [&url.host, &url.query].map(|field| match field {
        Field::Named(name) => Some(name.as_str()),
        Field::Detected | Field::Unused => None,
    });
    let given = [options.key_field.as_deref(), options.size_field.as_deref()];
    let named = of_url.into_iter().chain(given).flatten();
    named.chain(usual).chain(["date"]).map(normalise).collect()
}

/// How many of `names` are known, if one of them can be the key.
pub(super) fn header_score(names: &[String], options: &Options) -> Option<usize> {
    let names: Vec<_> = names.iter().map(|name| normalise(name)).collect();
    let has_key = match &options.key_field {
        Some(field) => names.contains(&normalise(field)),
        None => names.iter().any(|name| TARGET.contains(&name.as_str())),
    };
    let known = [TARGET, QUERY, HOST, METHOD, SIZE].concat();
    has_key.then(|| {
        names
            .iter()
            .filter(|name| known.contains(&name.as_str()))
            .count()
    })
}

/// Small numbers that go up and down. A trace's times may be as small, but they only go up.
fn holds_durations(column: &Column) -> bool {
    let numbers = (column.values.iter()).filter_map(|value| value.trim().parse::<f64>().ok());
    let numbers: Vec<_> = numbers.collect();
    let falls = numbers.windows(2).filter(|pair| pair[1] < pair[0]).count();
    numbers.iter().all(|&number| number < 1e8) && 10 * falls > numbers.len()
}

impl Roles {
    pub fn choose(columns: &[Column], options: &Options, url: &UrlFields) -> Result<Self, Error> {
        let named = |names: &[&str]| -> Vec<usize> {
            let matching = |name: &&str| {
                let name = normalise(name);
                (0..columns.len()).filter(move |&i| normalise(&columns[i].name) == name)
            };
            names.iter().flat_map(matching).collect()
        };
        let missing = |wanted: &str, flag| Error::NoField {
            wanted: wanted.to_owned(),
            found: excerpt(
                &columns
                    .iter()
                    .map(|c| c.name.as_str())
                    .collect::<Vec<_>>()
                    .join(", "),
            ),
            flag,
        };
        let targets = options
            .key_field
            .as_deref()
            .map_or_else(|| named(TARGET), |field| named(&[field]));
        let wanted = options
            .key_field
            .as_deref()
            .unwrap_or("url, uri, path, request or key");
        let (&target, rivals) = targets
            .split_first()
            .ok_or_else(|| missing(wanted, "--key-field"))?;
        if let Some(&rival) = rivals
            .iter()
            .find(|&&i| !agree(&columns[target], &columns[i]))
        {
            let name = |i: usize| excerpt(&columns[i].name);
            return Err(Error::TwoKeys(name(target), name(rival)));
        }
        let given = |field: &str, flag| {
            let found = named(&[field]).first().copied();
            found.ok_or_else(|| missing(field, flag))
        };
        let size = match options.size_field.as_deref() {
            Some(field) => Some(given(field, "--size-field")?),
            None => named(SIZE).first().copied(),
        };
        let optional = |field: &Field, flag, detected| match field {
            Field::Detected => Ok(detected),
            Field::Named(field) => given(field, flag).map(Some),
            Field::Unused => Ok(None),
        };
        let other = |names| named(names).into_iter().filter(move |&i| i != target);
        let host = other(HOST).find(|&i| !holds_clients(&columns[i]));
        Ok(Self([
            Some(target),
            optional(&url.query, "--query-field", other(QUERY).next())?,
            optional(&url.host, "--host-field", host)?,
            other(METHOD).next(),
            size,
            other(STATUS).next(),
            other(&["date"]).next(),
            other(TIME).find(|&i| !holds_durations(&columns[i])),
            other(CACHE_STATUS).next(),
        ]))
    }

    /// The cells that a row must have. It does without its status, and those after that.
    pub fn needed(&self) -> impl Iterator<Item = usize> {
        let [needed @ .., _status, _date, _time, _cache_status] = self.0;
        needed.into_iter().flatten()
    }

    /// Such as `key from "url", size from "bytes"`.
    pub fn describe(&self, columns: &[Column]) -> String {
        let roles = ROLES.iter().zip(self.0);
        let used = roles.filter_map(|(role, i)| {
            Some(format!("{role} from \"{}\"", excerpt(&columns[i?].name)))
        });
        used.collect::<Vec<_>>().join(", ")
    }

    pub fn parts<'a>(
        &self,
        [
            target,
            query,
            host,
            method,
            size,
            status,
            date,
            time,
            cache_status,
        ]: &'a Cells,
    ) -> Parts<'a> {
        Parts {
            target,
            query,
            host,
            method,
            size: self.0[4].map(|_| size.as_str()),
            status,
            date,
            time,
            cache_status,
        }
    }
}

/// Whether two fields mostly say the same, as a URL and its path do.
fn agree(a: &Column, b: &Column) -> bool {
    let pairs = a
        .values
        .iter()
        .zip(&b.values)
        .map(|(a, b)| (a.trim(), b.trim()));
    let differing = pairs.filter(|(a, b)| !a.contains(b) && !b.contains(a));
    differing.count() * 2 <= a.values.len()
}

/// Apache and its log shippers call the client `host`. In the key, that would part each client's
/// requests from every other's.
fn holds_clients(column: &Column) -> bool {
    let values: BTreeSet<_> = column.values.iter().map(|value| value.trim()).collect();
    let addresses = values
        .iter()
        .filter(|value| value.parse::<IpAddr>().is_ok());
    normalise(&column.name) == "host" && addresses.count() * 2 > values.len()
}
