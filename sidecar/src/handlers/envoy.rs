//! Between Envoy's messages and HTTP's types.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;

use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Event;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as Reply;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyResponse, CommonResponse, HeaderMutation, HeadersResponse, HttpHeaders, ImmediateResponse,
    ProcessingResponse, TrailersResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{Struct, Value};
use hitlane_routing::stripes;
use hitlane_xds::wire::{DESTINATION, ENVOY_LB, SERVED, values};
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode, header, request::Parts};

use crate::message::error::LocalReply;
use crate::message::head::{AsSent, HITLANE_SERVER};
use crate::message::target::Masked;

fn lines(headers: HttpHeaders) -> impl Iterator<Item = (String, Vec<u8>)> {
    let lines = headers.headers.into_iter().flat_map(|map| map.headers);
    // Releases before 1.27 fill in `value`.
    lines.map(|line| match line.raw_value.is_empty() {
        true => (line.key, line.value.into_bytes()),
        false => (line.key, line.raw_value),
    })
}

/// Adds a header, unless it is a pseudo-header or one that HTTP cannot carry.
fn append(headers: &mut HeaderMap, name: &str, value: Vec<u8>) {
    if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
        drop(headers.try_append(name, value));
    }
}

/// The head of the request, as it would have come to the proxy over HTTP/1.1.
pub(crate) fn request(headers: HttpHeaders) -> Result<(Parts, AsSent), LocalReply> {
    let (mut parts, ()) = Request::new(()).into_parts();
    let mut masked = Masked::default();
    for (name, value) in lines(headers) {
        match name.as_str() {
            ":method" => {
                parts.method = value[..]
                    .try_into()
                    .map_err(|_| LocalReply::BadRequest("the method is malformed"))?;
            }
            ":path" => {
                let mut value = value;
                masked.mask(&mut value);
                parts.uri = value
                    .try_into()
                    .map_err(|_| LocalReply::BadRequest("the target is malformed"))?;
            }
            ":authority" => append(&mut parts.headers, header::HOST.as_str(), value),
            DESTINATION => {}
            name => append(&mut parts.headers, name, value),
        }
    }
    let as_sent = AsSent {
        masked: masked.take(),
        ..AsSent::default()
    };
    Ok((parts, as_sent))
}

pub(crate) fn response(headers: HttpHeaders) -> (StatusCode, HeaderMap) {
    let mut status = StatusCode::BAD_GATEWAY;
    let mut map = HeaderMap::new();
    for (name, value) in lines(headers) {
        match name.as_str() {
            ":status" => status = StatusCode::from_bytes(&value).unwrap_or(status),
            name => append(&mut map, name, value),
        }
    }
    (status, map)
}

/// The endpoint that Envoy tried last. Before 1.38 it names that only in an attribute.
pub(crate) fn served(
    metadata: Option<&core::Metadata>,
    attributes: &HashMap<String, Struct>,
) -> Option<SocketAddr> {
    let noted = values::section(metadata, ENVOY_LB).and_then(|it| values::text(it, SERVED));
    let attribute = || (attributes.values()).find_map(|it| values::text(it, "upstream.address"));
    noted.or_else(attribute)?.parse().ok()
}

/// The endpoints that the choice is limited to, if it is. They come as a list, or as one text with commas.
pub(crate) fn subset(metadata: Option<&core::Metadata>) -> Option<HashSet<SocketAddr>> {
    let hint = values::section(metadata, "envoy.lb.subset_hint")?;
    let hint = hint.fields.get("x-gateway-destination-endpoint-subset")?;
    let texts = match &hint.kind {
        Some(Kind::ListValue(list)) => &list.values[..],
        _ => std::slice::from_ref(hint),
    };
    let endpoints = (texts.iter().filter_map(values::as_text)).flat_map(|text| text.split(','));
    Some(endpoints.filter_map(|it| it.trim().parse().ok()).collect())
}

/// Names the endpoints to try. The header replaces any that the client sent.
pub(crate) fn destination(endpoints: impl Iterator<Item = SocketAddr>) -> ProcessingResponse {
    let list = endpoints
        .map(|endpoint| endpoint.to_string())
        .collect::<Vec<_>>()
        .join(",");
    let header = HeaderMutation {
        // Only a sidecar may send these.
        remove_headers: [stripes::HEADER, stripes::STEP]
            .map(|it| it.to_string())
            .into(),
        ..setting([(DESTINATION, list.as_bytes())])
    };
    let section = Value {
        kind: Some(Kind::StructValue(values::fields([(DESTINATION, list)]))),
    };
    ProcessingResponse {
        dynamic_metadata: Some(Struct {
            fields: [(ENVOY_LB.to_owned(), section)].into(),
        }),
        ..reply(Reply::RequestHeaders(mutate(header)))
    }
}

/// Lets the response pass, with the name of the member that gave it.
pub(crate) fn signature(server: Option<&str>) -> ProcessingResponse {
    let name = HITLANE_SERVER;
    let header = setting(server.map(|server| (name.as_str(), server.as_bytes())));
    reply(Reply::ResponseHeaders(mutate(header)))
}

/// Has Envoy send what the proxy would have sent.
pub(crate) fn local_reply(local_reply: &LocalReply) -> ProcessingResponse {
    let (status, reason) = local_reply.kind();
    let response = local_reply.response();
    let headers = response
        .headers()
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_bytes()));
    reply(Reply::ImmediateResponse(ImmediateResponse {
        status: Some(HttpStatus {
            code: status.as_u16().into(),
        }),
        headers: Some(setting(headers)),
        body: response.body().clone().into_bytes(),
        grpc_status: None,
        details: format!("hitlane_{reason}"),
    }))
}

/// Lets a part of a message pass as it is.
pub(crate) fn proceed(event: &Event) -> ProcessingResponse {
    reply(match event {
        Event::RequestHeaders(_) => Reply::RequestHeaders(HeadersResponse::default()),
        Event::ResponseHeaders(_) => Reply::ResponseHeaders(HeadersResponse::default()),
        Event::RequestBody(_) => Reply::RequestBody(BodyResponse::default()),
        Event::ResponseBody(_) => Reply::ResponseBody(BodyResponse::default()),
        Event::RequestTrailers(_) => Reply::RequestTrailers(TrailersResponse::default()),
        Event::ResponseTrailers(_) => Reply::ResponseTrailers(TrailersResponse::default()),
    })
}

fn reply(reply: Reply) -> ProcessingResponse {
    ProcessingResponse {
        response: Some(reply),
        ..ProcessingResponse::default()
    }
}

fn mutate(mutation: HeaderMutation) -> HeadersResponse {
    let common = CommonResponse {
        header_mutation: Some(mutation),
        ..CommonResponse::default()
    };
    HeadersResponse {
        response: Some(common),
    }
}

fn setting<'a>(headers: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> HeaderMutation {
    let options = headers
        .into_iter()
        .map(|(name, value)| core::HeaderValueOption {
            header: Some(core::HeaderValue {
                key: name.into(),
                value: String::new(),
                raw_value: value.into(),
            }),
            append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
            ..core::HeaderValueOption::default()
        });
    HeaderMutation {
        set_headers: options.collect(),
        remove_headers: Vec::new(),
    }
}
