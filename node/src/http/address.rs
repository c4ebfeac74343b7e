//! The address at which a client reaches us, for the documents that hold links.

use std::net::Ipv6Addr;

use axum::{
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};

use crate::node::Node;

const MAX_HOST_BYTES: usize = 253;
const MAX_PREFIX_BYTES: usize = 512;

/// Scheme, host, port and path, with no slash at the end. Send what is made of it with `document`.
pub(super) fn base(node: &Node, request: &HeaderMap) -> String {
    node.view.load().plan.settings.public_url.clone().unwrap_or_else(|| from_headers(request))
}

/// A client can write the headers that `base` reads, so no cache may give its reply to another.
pub(super) fn document(media_type: &'static str, body: Vec<u8>) -> Response {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CACHE_CONTROL, "private, no-store"),
        (header::VARY, "Forwarded, X-Forwarded-Proto, X-Forwarded-Host, X-Forwarded-Port, X-Forwarded-Prefix"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, body).into_response()
}

/// A value that fails its check counts as absent.
fn from_headers(request: &HeaderMap) -> String {
    // Proxies append, so the first member is from the one that the client spoke to.
    let first = |name: &str| Some(request.get(name)?.to_str().ok()?.split(',').next()?.trim());
    let forwarded = |name: &str| {
        let mut pairs = first("forwarded")?.split(';').filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim_matches('"'))
    };
    let scheme = [forwarded("proto"), first("x-forwarded-proto")].into_iter().flatten().find_map(scheme);
    let authority =
        [forwarded("host"), first("x-forwarded-host"), first("host")].into_iter().flatten().find_map(host_and_port);
    let (scheme, (host, own_port)) = (scheme.unwrap_or("http"), authority.unwrap_or(("localhost", None)));
    // An ingress tells the port that it listens on, which is 80 behind a balancer that ends TLS.
    let told_port = first("x-forwarded-port").and_then(port).filter(|port| ![80, 443].contains(port));
    let port = own_port.or(told_port).filter(|port| *port != if scheme == "https" { 443 } else { 80 });
    let prefix = first("x-forwarded-prefix").and_then(prefix).unwrap_or_default();
    format!("{scheme}://{host}{}{prefix}", port.map(|port| format!(":{port}")).unwrap_or_default())
}

fn scheme(text: &str) -> Option<&'static str> {
    ["http", "https"].into_iter().find(|scheme| scheme.eq_ignore_ascii_case(text))
}

fn host_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, digits)) if !text.ends_with(']') => (host, Some(port(digits)?)),
        _ => (text, None),
    };
    let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => host.len() <= MAX_HOST_BYTES && host.strip_suffix('.').unwrap_or(host).split('.').all(is_label),
    };
    is_host.then_some((host, port))
}

fn is_label(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

fn port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|port| *port != 0 && !text.starts_with('+'))
}

fn prefix(text: &str) -> Option<&str> {
    let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~:@".contains(&byte));
    let is_escape = |text: &str| text.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let is_segment = |segment: &str| {
        !["", ".", ".."].contains(&segment.to_ascii_lowercase().replace("%2e", ".").as_str())
            && segment.split('%').all(is_plain)
            && segment.split('%').skip(1).all(is_escape)
    };
    let path = text.trim_end_matches('/');
    (path.len() <= MAX_PREFIX_BYTES && path.strip_prefix('/')?.split('/').all(is_segment)).then_some(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(lines: &str) -> String {
        let mut request = HeaderMap::from_iter([(header::HOST, "node:7878".parse().unwrap())]);
        for (name, value) in lines.split('|').filter_map(|line| line.split_once(": ")) {
            request.insert(
                name.parse::<header::HeaderName>().unwrap(),
                header::HeaderValue::from_bytes(value.as_bytes()).unwrap(),
            );
        }
        from_headers(&request)
    }

    #[test]
    fn proxies_headers_make_the_address() {
        for (lines, expected) in [
            ("host: [::1]", "http://[::1]"),
            ("host: a.test:80", "http://a.test"),
            ("host: ", "http://localhost"),
            ("x-forwarded-host: a.test, b.test|x-forwarded-proto: HTTPS, http", "https://a.test"),
            (
                "x-forwarded-host: a.test|x-forwarded-port: 8443|x-forwarded-prefix: /a/b%20c/",
                "http://a.test:8443/a/b%20c",
            ),
            ("x-forwarded-host: a.test:30080|x-forwarded-port: 8080", "http://a.test:30080"),
            ("x-forwarded-host: a.test|x-forwarded-proto: https|x-forwarded-port: 80", "https://a.test"),
            ("forwarded: for=x; Host=\"[::1]:81\";proto=https, host=b|x-forwarded-host: c", "https://[::1]:81"),
            ("forwarded: for=x|x-forwarded-host: c", "http://c"),
        ] {
            assert_eq!(address(lines), expected, "{lines}");
        }
    }

    #[test]
    fn malformed_values_count_as_absent() {
        for (name, values) in [
            ("x-forwarded-proto", "javascript https:// ws"),
            ("x-forwarded-host", "a/b u@a a:0 a:65536 a:+1 a: :80 a..b [a] ::1 a\"<b> {z} a?b a#b a\\b é"),
            ("x-forwarded-prefix", "a //a /a//b /.. /%2E%2e /a?b /a#b /{z} /<a> /% /%zz /a\\b /"),
        ] {
            for value in values.split(' ') {
                assert_eq!(address(&format!("{name}: {value}")), "http://node:7878", "{name}: {value}");
            }
        }
    }
}
