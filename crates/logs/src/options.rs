//! How a log is to be read.

/// The formats that are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// The common and combined formats of Apache, nginx and varnishncsa, and the default ones of Envoy,
    /// HAProxy, Squid, Traffic Server, S3 and AWS's load balancers.
    Common,
    /// One JSON object a line.
    Json,
    /// A table with a header, separated by commas, tabs, semicolons or bars.
    Csv,
    /// One key or URL a line.
    Keys,
}

/// What the user says of a log. The rest is detected.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The log's format.
    pub format: Option<Format>,
    /// The column or JSON field that holds the URL or key.
    pub key_field: Option<String>,
    /// The column or JSON field that holds the size in bytes.
    pub size_field: Option<String>,
}

/// Where a log has the parts of a URL that its key field lacks.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UrlFields {
    /// The host. An absolute URL keeps its own.
    pub host: Field,
    /// The query. A URL that has one keeps its own.
    pub query: Field,
}

/// The choice of a column or JSON field that a log may lack.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Field {
    /// One with a usual name, if there is one.
    #[default]
    Detected,
    /// The one with this name.
    Named(String),
    /// None, whatever the log has.
    Unused,
}
